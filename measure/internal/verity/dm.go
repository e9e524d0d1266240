package verity

import (
	"context"
	"fmt"
	"iter"

	"github.com/rvctl/rvctl/measure/internal/parallel"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

// maxSpanBlocks bounds the leaves that wait for their turn when blocks are small.
const maxSpanBlocks = 1024

// A span is a range of a file that one worker hashes.
type span = parallel.Range[int64]

func spans(size int64, blockSize int) iter.Seq[span] {
	return parallel.Ranges(size, spanSize(blockSize))
}

func spanSize(blockSize int) int64 { return int64(min(stablefile.Window, maxSpanBlocks*blockSize)) }

// A leafHasher is one worker's means to hash data blocks.
type leafHasher struct {
	scanner    stablefile.Scanner
	hash       blockHasher
	digestSize int
}

func newLeafHasher(p Params) *leafHasher {
	return &leafHasher{stablefile.Scanner{BlockSize: p.DataBlockSize}, p.newHasher(p.DataBlockSize), p.digestSize()}
}

// leaves returns the digests of a span's blocks. A short last block is padded with zeros.
func (h *leafHasher) leaves(f *stablefile.File, s span) ([]byte, error) {
	size, blockSize := int(s.End-s.Start), h.scanner.BlockSize
	leaves := make([]byte, 0, (size/blockSize+1)*h.digestSize)
	err := h.scanner.Scan(f, s.Start, size, func(piece []byte) {
		whole := len(piece) - len(piece)%blockSize
		leaves = h.hash(leaves, piece[:whole])
		if whole < len(piece) {
			last := make([]byte, blockSize)
			copy(last, piece[whole:])
			leaves = h.hash(leaves, last)
		}
	})
	return leaves, err
}

// RootHash returns the dm-verity root hash of the first p.DataBlocks blocks of an image,
// and tells progress of the bytes hashed so far.
func RootHash(ctx context.Context, image *stablefile.File, p Params, progress func(done, total int64)) ([]byte, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	switch present := image.Size / int64(p.DataBlockSize); {
	case present == 0:
		return nil, fmt.Errorf("%s has %d bytes, less than one data block of %d", image.Path, image.Size, p.DataBlockSize)
	case p.DataBlocks < 1 || p.DataBlocks > present:
		return nil, fmt.Errorf("%s holds %d data blocks of %d bytes, so a tree cannot cover %d",
			image.Path, present, p.DataBlockSize, p.DataBlocks)
	}

	return p.rootHash(ctx, spanSize(p.DataBlockSize), progress, func() leafWorker {
		h := newLeafHasher(p)
		return func(_ context.Context, s span) ([]byte, error) { return h.leaves(image, s) }
	})
}

// A ReadFunc fills buf from an offset of a partition, which in a qcow2 image is no range of a file.
// Several goroutines call it at once.
type ReadFunc func(buf []byte, offset int64) error

// PartitionRootHash is RootHash for valid parameters and a partition that holds their blocks.
func PartitionRootHash(ctx context.Context, read ReadFunc, p Params, progress func(done, total int64)) ([]byte, error) {
	return p.rootHash(ctx, maxBlockSize, progress, func() leafWorker {
		hash, buf := p.newHasher(p.DataBlockSize), make([]byte, maxBlockSize)
		return func(_ context.Context, s span) ([]byte, error) {
			if err := read(buf[:s.End-s.Start], s.Start); err != nil {
				return nil, err
			}
			return hash(nil, buf[:s.End-s.Start]), nil
		}
	})
}

type leafWorker = func(context.Context, span) ([]byte, error)

func (p Params) rootHash(ctx context.Context, spanSize int64, progress func(done, total int64), newWorker func() leafWorker) ([]byte, error) {
	total := p.DataBlocks * int64(p.DataBlockSize)
	t := newTree(p)
	err := parallel.Ordered(ctx, parallel.Ranges(total, spanSize), newWorker, func(s span, leaves []byte) error {
		t.add(leaves)
		progress(s.End, total)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return t.finish(), nil
}

// Levels returns the number of hash blocks on each level of the tree, from the leaves up.
func (p Params) Levels() []int64 {
	fanout := int64(newTree(p).fanout)
	var levels []int64
	for n := p.DataBlocks; n > 1; {
		n = (n-1)/fanout + 1
		levels = append(levels, n)
	}
	return levels
}
