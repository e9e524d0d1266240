package verity

import (
	"context"
	"crypto/sha256"

	"github.com/rvctl/rvctl/measure/internal/multisha"
	"github.com/rvctl/rvctl/measure/internal/parallel"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

// A small file has too few blocks to fill the lanes, so several go through each step together.
const (
	smallLimit = 128 << 10 // files below it are small; their leaves fit one hash block
	batchSize  = 256 << 10 // of padded content; fits a core's cache
	filesInJob = 128
)

// A smallResult holds the leaves of a job's small files, and its other files.
type smallResult struct {
	leaves []byte
	large  []largeFile
}

// sumSmall looks at every file, and hashes the small ones while it has them open.
func (s *summer) sumSmall(ctx context.Context) error {
	newWorker := func() func(context.Context, parallel.Range[int]) (smallResult, error) {
		b := newBatch()
		return func(ctx context.Context, r parallel.Range[int]) (smallResult, error) { return b.run(ctx, s, r) }
	}
	return parallel.Ordered(ctx, parallel.Ranges(len(s.paths), filesInJob), newWorker, func(r parallel.Range[int], result smallResult) error {
		s.large = append(s.large, result.large...)
		leaves := result.leaves
		for i := r.Start; i < r.End; i++ {
			size := s.sums[i].Size
			if s.total += size; size < smallLimit {
				s.done += size
				if err := s.onLeaves(i, leaves[:LeavesSize(size)]); err != nil {
					return err
				}
				leaves = leaves[LeavesSize(size):]
			}
		}
		// The files not seen yet are taken to be like the small ones so far.
		s.progress(s.done, s.total+s.done/int64(r.End)*int64(len(s.paths)-r.End))
		return nil
	})
}

// A batch is one worker's small files that are read but not yet hashed.
type batch struct {
	blocks, descriptors *multisha.Hasher
	files               []*FileSum
	buf, digests        []byte
}

func newBatch() *batch {
	return &batch{
		blocks:      multisha.New(fsBlockSize, nil, nil),
		descriptors: multisha.New(descriptorSize, nil, nil),
		buf:         make([]byte, 0, batchSize+smallLimit),
	}
}

func (b *batch) run(ctx context.Context, s *summer, r parallel.Range[int]) (result smallResult, err error) {
	b.buf, b.files = b.buf[:0], b.files[:0]
	result.leaves = make([]byte, 0, filesInJob*sha256.Size)
	for i := r.Start; i < r.End; i++ {
		if err := ctx.Err(); err != nil {
			return result, err
		}
		f, err := stablefile.Peek(s.paths[i], b.buf[len(b.buf):][:smallLimit])
		if err != nil {
			return result, err
		}
		if s.sums[i].Size = f.Size; f.Size >= smallLimit {
			result.large = append(result.large, largeFile{f, i})
			continue
		}
		b.buf = padToBlock(b.buf[:len(b.buf)+int(f.Size)])
		if b.files = append(b.files, &s.sums[i]); len(b.buf) >= batchSize {
			result.leaves = b.flush(result.leaves)
		}
	}
	result.leaves = b.flush(result.leaves)
	return result, nil
}

// flush completes the sums of the batch, appends their leaves to dst and empties the batch.
func (b *batch) flush(dst []byte) []byte {
	start := len(dst)
	dst = b.blocks.AppendSums(dst, b.buf)

	// A lone leaf is the root. Several make one hash block, whose digest is.
	b.buf = b.buf[:0]
	leaves := dst[start:]
	for _, f := range b.files {
		own := leaves[:LeavesSize(f.Size)]
		if leaves = leaves[len(own):]; f.Size > fsBlockSize {
			b.buf = padToBlock(append(b.buf, own...))
		} else {
			copy(f.Root[:], own)
		}
	}
	b.digests = b.blocks.AppendSums(b.digests[:0], b.buf)

	b.buf = b.buf[:0]
	roots := b.digests
	for _, f := range b.files {
		if f.Size > fsBlockSize {
			f.Root, roots = Digest(roots), roots[sha256.Size:]
		}
		b.buf = appendDescriptor(b.buf, f.Size, f.Root)
	}
	b.digests = b.descriptors.AppendSums(b.digests[:0], b.buf)
	for i, f := range b.files {
		f.Digest = Digest(b.digests[i*sha256.Size:])
	}
	b.buf, b.files = b.buf[:0], b.files[:0]
	return dst
}

func padToBlock(data []byte) []byte {
	return append(data, make([]byte, (fsBlockSize-len(data)%fsBlockSize)%fsBlockSize)...)
}
