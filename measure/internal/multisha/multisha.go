// Package multisha takes the SHA-256 of many messages of one length at once.
//
// One SHA-256 stream is a chain of dependent steps that leaves most of a core idle. The blocks of a
// verity tree are independent, so a kernel can run several side by side, each in its own lane.
// crypto/sha256 has no such interface. It remains the reference: it does the work where no kernel
// fits, and a kernel is used only after it has agreed with it on this very processor.
package multisha

import (
	"crypto/sha256"
	"encoding/binary"
	"hash"
)

const (
	chunkSize  = sha256.BlockSize // "block" is taken: it means a verity block here
	lengthSize = 8                // the bit count that ends the padding
	maxLanes   = 16
)

// state holds the eight working words of every lane, word by word.
type state = [8][maxLanes]uint32

// A Hasher computes SHA-256(prefix ‖ block ‖ suffix) for blocks of one size.
// It is not safe for concurrent use.
type Hasher struct {
	blockSize      int
	prefix, suffix []byte
	single         hash.Hash
	kernel         *kernel // nil leaves everything to single

	// A kernel reads whole chunks. Most lie within the block and are read in place. The first may
	// start with the prefix and the last ones end with the suffix and padding: those are put
	// together in heads and tails, which hold one row for each lane.
	heads, tails       []byte
	headData, tailData int // bytes of the block in a row
	start, state       state
}

// New returns a Hasher for blocks of blockSize bytes, which must be positive.
func New(blockSize int, prefix, suffix []byte) *Hasher {
	return newHasher(fastest(), blockSize, prefix, suffix)
}

func newHasher(k *kernel, blockSize int, prefix, suffix []byte) *Hasher {
	h := &Hasher{blockSize: blockSize, prefix: prefix, suffix: suffix, single: sha256.New()}
	if k == nil || blockSize < chunkSize {
		return h
	}
	h.kernel = k

	for word, value := range initialWords {
		for lane := range maxLanes {
			h.start[word][lane] = value
		}
	}
	whole := len(prefix) - len(prefix)%chunkSize
	k.run(&h.start, prefix, 0, whole/chunkSize)

	if rest := prefix[whole:]; len(rest) > 0 {
		h.headData = chunkSize - len(rest)
		for range k.lanes {
			h.heads = append(append(h.heads, rest...), make([]byte, h.headData)...)
		}
	}
	h.tailData = (blockSize - h.headData) % chunkSize
	tail := append(make([]byte, h.tailData), suffix...)
	tail = appendPadding(tail, len(prefix)+blockSize+len(suffix))
	for range k.lanes {
		h.tails = append(h.tails, tail...)
	}
	return h
}

var initialWords = [8]uint32{0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19}

// appendPadding ends a message as FIPS 180-4, section 5.1.1, prescribes.
func appendPadding(tail []byte, messageSize int) []byte {
	tail = append(tail, 0x80)
	for (len(tail)+lengthSize)%chunkSize != 0 {
		tail = append(tail, 0)
	}
	return binary.BigEndian.AppendUint64(tail, uint64(messageSize)*8)
}

// AppendSums appends the digest of each whole block of data to dst.
func (h *Hasher) AppendSums(dst, data []byte) []byte {
	if h.kernel != nil {
		for batch := h.kernel.lanes * h.blockSize; len(data) >= batch; data = data[batch:] {
			dst = h.appendBatch(dst, data[:batch])
		}
	}
	for ; len(data) >= h.blockSize; data = data[h.blockSize:] {
		h.single.Reset()
		h.single.Write(h.prefix)
		h.single.Write(data[:h.blockSize])
		h.single.Write(h.suffix)
		dst = h.single.Sum(dst)
	}
	return dst
}

// appendBatch hashes one block in each lane.
func (h *Hasher) appendBatch(dst, blocks []byte) []byte {
	k := h.kernel
	h.state = h.start

	if h.headData > 0 {
		for lane := range k.lanes {
			rowEnd := (lane + 1) * chunkSize
			copy(h.heads[rowEnd-h.headData:rowEnd], blocks[lane*h.blockSize:])
		}
		k.run(&h.state, h.heads, chunkSize, 1)
	}

	k.run(&h.state, blocks[h.headData:], h.blockSize, (h.blockSize-h.headData)/chunkSize)

	rowSize := len(h.tails) / k.lanes
	if h.tailData > 0 {
		for lane := range k.lanes {
			blockEnd := (lane + 1) * h.blockSize
			copy(h.tails[lane*rowSize:], blocks[blockEnd-h.tailData:blockEnd])
		}
	}
	k.run(&h.state, h.tails, rowSize, rowSize/chunkSize)

	for lane := range k.lanes {
		for word := range h.state {
			dst = binary.BigEndian.AppendUint32(dst, h.state[word][lane])
		}
	}
	return dst
}
