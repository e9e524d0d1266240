package verity

import (
	"context"
	"crypto/sha256"
	"encoding/binary"

	"github.com/rvctl/rvctl/measure/internal/parallel"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

// The constants of an fs-verity descriptor, with the defaults of the fsverity tool.
const (
	FSVersion      = 1
	FSAlgorithm    = 1 // SHA-256
	FSLogBlockSize = 12

	fsBlockSize    = 1 << FSLogBlockSize
	descriptorSize = 256
)

var fsParams = Params{Hash: "sha256", Format: 1, DataBlockSize: fsBlockSize, HashBlockSize: fsBlockSize}

// A Digest is a SHA-256 digest.
type Digest = [sha256.Size]byte

// A FileSum is what fs-verity knows a file by.
type FileSum struct {
	Size   int64
	Root   Digest // of the tree; zeros for an empty file
	Digest Digest // of the descriptor, which holds Root and the size
}

// LeavesSize returns how many bytes the leaves of a file of this size take.
func LeavesSize(fileSize int64) int64 { return fsBlocks(fileSize) * sha256.Size }

func fsBlocks(fileSize int64) int64 {
	return fileSize/fsBlockSize + min(fileSize%fsBlockSize, 1)
}

// appendDescriptor appends the kernel's struct fsverity_descriptor.
func appendDescriptor(dst []byte, size int64, root Digest) []byte {
	d := [descriptorSize]byte{FSVersion, FSAlgorithm, FSLogBlockSize}
	binary.LittleEndian.PutUint64(d[8:], uint64(size))
	copy(d[16:], root[:])
	return append(dst, d[:]...)
}

// A FileTree computes a FileSum from leaves. It can serve one file after another.
type FileTree struct{ tree *tree }

// NewFileTree returns an empty FileTree.
func NewFileTree() FileTree { return FileTree{newTree(fsParams)} }

// Add takes the next leaves.
func (t FileTree) Add(leaves []byte) { t.tree.add(leaves) }

// Finish returns the sum of the file, which has size bytes.
func (t FileTree) Finish(size int64) FileSum {
	sum := FileSum{Size: size}
	copy(sum.Root[:], t.tree.finish())
	sum.Digest = sha256.Sum256(appendDescriptor(nil, size, sum.Root))
	return sum
}

// A largeFile is one that the pass over the small files left for later.
type largeFile struct {
	stablefile.File
	index int
}

// FileSums returns the fs-verity sums of regular files. It passes their leaves to onLeaves, one
// file after another but in no set order, and tells progress of the bytes hashed so far and of a
// total that is an estimate until every file has been seen.
func FileSums(ctx context.Context, paths []string, onLeaves func(file int, leaves []byte) error, progress func(done, total int64)) ([]FileSum, error) {
	s := summer{paths: paths, sums: make([]FileSum, len(paths)), onLeaves: onLeaves, progress: progress}
	if err := s.sumSmall(ctx); err != nil {
		return nil, err
	}
	if err := s.sumLarge(ctx); err != nil {
		return nil, err
	}
	return s.sums, nil
}

type summer struct {
	paths       []string
	sums        []FileSum
	large       []largeFile
	onLeaves    func(file int, leaves []byte) error
	progress    func(done, total int64)
	done, total int64
}

// sumLarge gives the workers spans of files, so that even one file keeps them all busy.
func (s *summer) sumLarge(ctx context.Context) error {
	type job struct {
		file *largeFile
		span
	}
	jobs := func(yield func(job) bool) {
		for i := range s.large {
			for span := range spans(s.large[i].Size, fsBlockSize) {
				if !yield(job{&s.large[i], span}) {
					return
				}
			}
		}
	}
	newWorker := func() func(context.Context, job) ([]byte, error) {
		h := newLeafHasher(fsParams)
		return func(_ context.Context, j job) ([]byte, error) { return h.leaves(&j.file.File, j.span) }
	}
	t := NewFileTree()
	return parallel.Ordered(ctx, jobs, newWorker, func(j job, leaves []byte) error {
		t.Add(leaves)
		if j.End == j.file.Size {
			s.sums[j.file.index] = t.Finish(j.file.Size)
		}
		s.done += j.End - j.Start
		s.progress(s.done, s.total)
		return s.onLeaves(j.file.index, leaves)
	})
}
