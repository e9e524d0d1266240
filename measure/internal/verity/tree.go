package verity

import (
	"math/bits"
	"slices"
)

// foldSize is how much a level gathers before it is hashed: by default, a block for each of 16 lanes.
const foldSize = 64 << 10

// A tree turns a stream of leaves into the root. It keeps only the digests not yet folded.
type tree struct {
	hash       blockHasher
	blockSize  int
	digestSize int
	slotSize   int // the distance between two digests in a block
	fanout     int
	levels     [][]byte // from the leaves up
	blocks     []byte
}

func newTree(p Params) *tree {
	t := &tree{hash: p.newHasher(p.HashBlockSize), blockSize: p.HashBlockSize, digestSize: p.digestSize()}
	t.slotSize = 1 << bits.Len(uint(t.digestSize-1))
	t.fanout = t.blockSize / t.slotSize
	if p.Format == 0 {
		t.slotSize = t.digestSize // packed, though no more of them fit
	}
	return t
}

func (t *tree) add(leaves []byte) { t.addAt(0, leaves) }

func (t *tree) addAt(level int, digests []byte) {
	if level == len(t.levels) {
		t.levels = append(t.levels, nil)
	}
	pending := append(t.levels[level], digests...) //nolint:gocritic // stored back below
	batch := max(foldSize/t.blockSize, 1) * t.fanout * t.digestSize
	if ready := len(pending) - len(pending)%batch; ready > 0 {
		t.addAt(level+1, t.fold(pending[:ready]))
		pending = slices.Delete(pending, 0, ready)
	}
	t.levels[level] = pending
}

// fold packs digests into zero-padded blocks and returns the digests of those.
func (t *tree) fold(digests []byte) []byte {
	t.blocks = t.blocks[:0]
	for group := range slices.Chunk(digests, t.fanout*t.digestSize) {
		start := len(t.blocks)
		t.blocks = append(t.blocks, make([]byte, t.blockSize)...)
		for i := range len(group) / t.digestSize {
			copy(t.blocks[start+i*t.slotSize:], group[i*t.digestSize:][:t.digestSize])
		}
	}
	return t.hash(nil, t.blocks)
}

// finish returns the root, or nil if there were no leaves, and leaves the tree empty for the next file.
func (t *tree) finish() []byte {
	defer func() { t.levels = nil }()
	for level := 0; level < len(t.levels); level++ {
		pending := t.levels[level]
		if level == len(t.levels)-1 && len(pending) <= t.digestSize {
			return pending
		}
		t.addAt(level+1, t.fold(pending))
	}
	return nil
}
