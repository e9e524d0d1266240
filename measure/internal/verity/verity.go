// Package verity computes the hash trees of dm-verity and fs-verity, on all cores and in bounded memory.
//
// Both cut data into blocks, hash each block, pack the digests into blocks again, and repeat
// until one digest is left. Workers hash the data blocks, which are nearly all of the work, and
// their digests, the leaves, are folded into the tree in order.
package verity

import (
	"crypto/sha1" //nolint:gosec // older images use it; a release refuses its values.
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"hash"
	"maps"
	"math/bits"
	"slices"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/multisha"
)

// The limits of veritysetup.
const (
	minBlockSize = 512
	maxBlockSize = 512 << 10
	maxSaltSize  = 256
)

// Hashes are those of veritysetup, by name. The other kinds offer the same.
var Hashes = map[string]func() hash.Hash{
	"sha1":   sha1.New,
	"sha256": sha256.New,
	"sha384": sha512.New384,
	"sha512": sha512.New,
}

// Params are what a dm-verity root hash depends on besides the data.
type Params struct {
	Hash          string
	Format        int // 1 hashes salt ‖ block; 0, of Chrome OS, hashes block ‖ salt
	DataBlockSize int
	HashBlockSize int
	DataBlocks    int64
	Salt          []byte
}

// Validate checks everything but DataBlocks, which has to fit an image.
func (p Params) Validate() error {
	switch {
	case Hashes[p.Hash] == nil:
		return input.Unknown("hash", p.Hash, slices.Sorted(maps.Keys(Hashes)))
	case p.Format != 0 && p.Format != 1:
		return fmt.Errorf("the format is 0 or 1, not %d", p.Format)
	case len(p.Salt) > maxSaltSize:
		return fmt.Errorf("the salt has %d bytes, but the limit is %d", len(p.Salt), maxSaltSize)
	}
	if err := checkBlockSize("data", p.DataBlockSize); err != nil {
		return err
	}
	return checkBlockSize("hash", p.HashBlockSize)
}

func checkBlockSize(which string, size int) error {
	if size < minBlockSize || size > maxBlockSize || bits.OnesCount(uint(size)) != 1 {
		return fmt.Errorf("the %s block size is a power of two from %d to %d, not %d", which, minBlockSize, maxBlockSize, size)
	}
	return nil
}

func (p Params) digestSize() int { return Hashes[p.Hash]().Size() }

// A blockHasher appends the salted digest of each block of data to dst. It is not safe for concurrent use.
type blockHasher func(dst, data []byte) []byte

func (p Params) newHasher(blockSize int) blockHasher {
	var prefix, suffix []byte
	if p.Format == 0 {
		suffix = p.Salt
	} else {
		prefix = p.Salt
	}
	if p.Hash == "sha256" {
		return multisha.New(blockSize, prefix, suffix).AppendSums
	}
	h := Hashes[p.Hash]()
	return func(dst, data []byte) []byte {
		for block := range slices.Chunk(data, blockSize) {
			h.Reset()
			h.Write(prefix)
			h.Write(block)
			h.Write(suffix)
			dst = h.Sum(dst)
		}
		return dst
	}
}
