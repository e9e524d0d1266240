package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"slices"

	"github.com/rvctl/rvctl/measure/internal/multisha"
	"github.com/rvctl/rvctl/measure/internal/parallel"
	"github.com/rvctl/rvctl/measure/internal/verity"
)

// Package verity reads whole files by their paths, and a partition of a qcow2 image is no range of a file.

const (
	superblockSize = 512
	hashSpan       = 512 << 10 // a multiple of every block size
)

// A Tree is the start of a verity partition.
type Tree struct {
	verity.Params
	Number int    // of the partition
	Root   []byte // the digest of the stored top block; nil for the data of one block, which has no tree
}

// ReadTree reads the superblock and the top block that veritysetup format wrote to a partition.
func ReadTree(p Partition) (*Tree, error) {
	sb, err := read(p, 0, superblockSize)
	if err != nil {
		return nil, err
	}
	if string(sb[:8]) != "verity\x00\x00" || le.Uint32(sb[8:]) != 1 {
		return nil, errors.New("has no verity superblock; run veritysetup format")
	}
	name, _, _ := bytes.Cut(sb[32:64], []byte{0})
	t := &Tree{Number: p.Number, Params: verity.Params{
		Format:        int(le.Uint32(sb[12:])),
		Hash:          string(bytes.ToLower(name)),
		DataBlockSize: int(le.Uint32(sb[64:])),
		HashBlockSize: int(le.Uint32(sb[68:])),
		DataBlocks:    int64(min(le.Uint64(sb[72:]), math.MaxInt64)),
		Salt:          sb[88:min(88+int(le.Uint16(sb[80:])), superblockSize)],
	}}
	if err := t.Validate(); err != nil {
		return nil, fmt.Errorf("in the verity superblock, %w", err)
	}
	if t.DataBlocks > 1 {
		top, err := read(p, int64(t.HashBlockSize), int64(t.HashBlockSize))
		if err != nil {
			return nil, err
		}
		t.Root = newHasher(t.Params, t.HashBlockSize)(nil, top)
	}
	return t, nil
}

// RootHash returns the dm-verity root hash of the first blocks of a partition.
func RootHash(ctx context.Context, data Partition, p verity.Params, progress func(done, total int64)) ([]byte, error) {
	if present := data.Size() / int64(p.DataBlockSize); p.DataBlocks < 1 || p.DataBlocks > present {
		return nil, fmt.Errorf("partition %d holds %d data blocks of %d bytes, so a tree cannot cover %d", data.Number, present, p.DataBlockSize, p.DataBlocks)
	}
	total := p.DataBlocks * int64(p.DataBlockSize)
	newWorker := func() func(context.Context, parallel.Range[int64]) ([]byte, error) {
		hash, buf := newHasher(p, p.DataBlockSize), make([]byte, hashSpan)
		return func(_ context.Context, r parallel.Range[int64]) ([]byte, error) {
			return hashRange(data, r, buf, hash)
		}
	}
	l := &levels{Params: p, hash: newHasher(p, p.HashBlockSize), digestSize: verity.Hashes[p.Hash]().Size(), pending: make([][]byte, len(p.Levels())+1)}
	err := parallel.Ordered(ctx, parallel.Ranges(total, hashSpan), newWorker, func(r parallel.Range[int64], leaves []byte) error {
		for leaf := range slices.Chunk(leaves, l.digestSize) {
			l.add(0, leaf)
		}
		progress(r.End, total)
		return nil
	})
	if err != nil {
		return nil, err
	}
	top := len(l.pending) - 1
	for level := range top {
		l.flush(level)
	}
	return l.pending[top][:l.digestSize], nil
}

func hashRange(data io.ReaderAt, r parallel.Range[int64], buf []byte, hash hasher) ([]byte, error) {
	buf = buf[:r.End-r.Start]
	if err := readFull(data, buf, r.Start); err != nil {
		return nil, err
	}
	return hash(nil, buf), nil
}

// levels holds the unfinished hash block of each level, and above them the root.
type levels struct {
	verity.Params
	hash       hasher
	digestSize int
	pending    [][]byte
}

func (l *levels) add(level int, digest []byte) {
	slot := 1 << bits.Len(uint(l.digestSize-1))
	fanout := l.HashBlockSize / slot
	if l.Format == 0 {
		slot = l.digestSize // packed, though no more of them fit
	}
	l.pending[level] = append(append(l.pending[level], digest...), make([]byte, slot-l.digestSize)...)
	if len(l.pending[level]) == fanout*slot {
		l.flush(level)
	}
}

func (l *levels) flush(level int) {
	if block := l.pending[level]; len(block) > 0 {
		l.pending[level] = block[:0]
		l.add(level+1, l.hash(nil, append(block, make([]byte, l.HashBlockSize-len(block))...)))
	}
}

// A hasher appends the salted digest of each block of data to dst.
type hasher func(dst, data []byte) []byte

func newHasher(p verity.Params, blockSize int) hasher {
	before, after := p.Salt, []byte(nil)
	if p.Format == 0 {
		before, after = after, before
	}
	if p.Hash == "sha256" {
		return multisha.New(blockSize, before, after).AppendSums
	}
	h := verity.Hashes[p.Hash]()
	return func(dst, data []byte) []byte {
		for block := range slices.Chunk(data, blockSize) {
			h.Reset()
			for _, part := range [][]byte{before, block, after} {
				h.Write(part)
			}
			dst = h.Sum(dst)
		}
		return dst
	}
}
