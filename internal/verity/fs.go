package verity

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"iter"

	"github.com/rvctl/rvctl/internal/multisha"
	"github.com/rvctl/rvctl/internal/parallel"
	"github.com/rvctl/rvctl/internal/stablefile"
)

// The constants of an fs-verity descriptor, with the defaults of the fsverity tool.
const (
	FSVersion      = 1
	FSAlgorithm    = 1 // SHA-256
	FSLogBlockSize = 12

	fsBlockSize    = 1 << FSLogBlockSize
	descriptorSize = 256
)

// batchBlocks is how many blocks of small files are hashed together, so that even files of one
// block fill the lanes. It fits a core's cache, and the leaves of any such file fit one hash block.
const batchBlocks = 64

var fsParams = Params{Hash: "sha256", Format: 1, DataBlockSize: fsBlockSize, HashBlockSize: fsBlockSize}

// A Digest is a SHA-256 digest.
type Digest = [sha256.Size]byte

// A FileSum is what fs-verity knows a file by.
type FileSum struct {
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
func (t FileTree) Finish(size int64) (sum FileSum) {
	copy(sum.Root[:], t.tree.finish())
	sum.Digest = sha256.Sum256(appendDescriptor(nil, size, sum.Root))
	return sum
}

// An fsJob is a batch of small files, or a span of a large one.
type fsJob struct {
	first, count int
	span         span // of size 0 for a batch
}

func fsJobs(files []stablefile.File) iter.Seq[fsJob] {
	return func(yield func(fsJob) bool) {
		for next := 0; next < len(files); {
			if batch := smallFiles(files[next:]); batch > 0 {
				if !yield(fsJob{first: next, count: batch}) {
					return
				}
				next += batch
				continue
			}
			for s := range spans(files[next].Size, fsBlockSize) {
				if !yield(fsJob{first: next, count: 1, span: s}) {
					return
				}
			}
			next++
		}
	}
}

// smallFiles returns how many of the first files fit in one batch.
func smallFiles(files []stablefile.File) int {
	var blocks int64
	for i := range files {
		if blocks += max(fsBlocks(files[i].Size), 1); blocks > batchBlocks {
			return i
		}
	}
	return len(files)
}

// FileSums returns the fs-verity sum of each file, and tells progress of the bytes hashed so far.
// It passes the leaves of all files, one after another, to onLeaves.
func FileSums(ctx context.Context, files []stablefile.File, onLeaves func([]byte) error, progress func(done, total int64)) ([]FileSum, error) {
	var done, total int64
	for i := range files {
		total += files[i].Size
	}
	sums := make([]FileSum, len(files))
	newWorker := func() func(context.Context, fsJob) ([]byte, error) {
		large, small := newLeafHasher(fsParams), newBatchHasher()
		return func(_ context.Context, job fsJob) ([]byte, error) {
			if job.span.size > 0 {
				return large.leaves(&files[job.first], job.span)
			}
			return small.sum(files[job.first:][:job.count], sums[job.first:])
		}
	}
	t := NewFileTree()
	err := parallel.Ordered(ctx, fsJobs(files), newWorker, func(job fsJob, leaves []byte) error {
		if s := job.span; s.size > 0 {
			t.Add(leaves)
			done += int64(s.size)
			if size := files[job.first].Size; s.offset+int64(s.size) == size {
				sums[job.first] = t.Finish(size)
			}
		} else {
			for _, f := range files[job.first:][:job.count] {
				done += f.Size
			}
		}
		progress(done, total)
		return onLeaves(leaves)
	})
	if err != nil {
		return nil, err
	}
	return sums, nil
}

// A batchHasher takes several small files through each step of fs-verity together.
type batchHasher struct {
	blocks, descriptors *multisha.Hasher
	buf, digests        []byte
}

func newBatchHasher() *batchHasher {
	return &batchHasher{blocks: multisha.New(fsBlockSize, nil, nil), descriptors: multisha.New(descriptorSize, nil, nil)}
}

// sum fills in the sums of the files and returns their leaves.
func (h *batchHasher) sum(files []stablefile.File, sums []FileSum) ([]byte, error) {
	h.buf = h.buf[:0]
	for i := range files {
		if err := files[i].ReadAt(h.reserve(int(files[i].Size)), 0); err != nil {
			return nil, err
		}
	}
	leaves := h.blocks.AppendSums(make([]byte, 0, LeavesSize(int64(len(h.buf)))), h.buf)

	// A lone leaf is the root. Several make one hash block, whose digest is.
	h.buf = h.buf[:0]
	rest := leaves
	for i := range files {
		size := int(LeavesSize(files[i].Size))
		if size > sha256.Size {
			copy(h.reserve(size), rest)
		} else {
			copy(sums[i].Root[:], rest[:size])
		}
		rest = rest[size:]
	}
	h.digests = h.blocks.AppendSums(h.digests[:0], h.buf)

	h.buf = h.buf[:0]
	roots := h.digests
	for i := range files {
		if files[i].Size > fsBlockSize {
			sums[i].Root, roots = Digest(roots), roots[sha256.Size:]
		}
		h.buf = appendDescriptor(h.buf, files[i].Size, sums[i].Root)
	}
	h.digests = h.descriptors.AppendSums(h.digests[:0], h.buf)
	for i := range files {
		sums[i].Digest = Digest(h.digests[i*sha256.Size:])
	}
	return leaves, nil
}

// reserve extends the buffer by whole blocks of zeros, and returns the first size bytes of them.
func (h *batchHasher) reserve(size int) []byte {
	start := len(h.buf)
	h.buf = append(h.buf, make([]byte, fsBlocks(int64(size))*fsBlockSize)...)
	return h.buf[start : start+size]
}
