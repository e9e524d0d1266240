package verity

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

const (
	superblockSize  = 512
	superblockMagic = "verity\x00\x00"
)

// superblock is what veritysetup format writes ahead of the tree, in little-endian order.
type superblock struct {
	Magic         [8]byte
	Version       uint32
	Format        uint32
	UUID          [16]byte
	Hash          [32]byte
	DataBlockSize uint32
	HashBlockSize uint32
	DataBlocks    uint64
	SaltSize      uint16
	_             [6]byte
	Salt          [maxSaltSize]byte
}

var errNoSuperblock = errors.New("no verity superblock is there; if the tree is appended to the image, give its --hash-offset")

// A HashDevice is the output of veritysetup format: a superblock, then the tree.
type HashDevice struct {
	Params
	file   stablefile.File
	offset int64
}

// ReadHashDevice reads the superblock at an offset of a file.
func ReadHashDevice(path string, offset int64) (*HashDevice, error) {
	file, err := stablefile.Stat(path)
	if err != nil {
		return nil, err
	}
	if offset > file.Size-superblockSize {
		return nil, fmt.Errorf("%s has %d bytes, too few for a verity superblock at offset %d", path, file.Size, offset)
	}
	data := make([]byte, superblockSize)
	if err := file.ReadAt(data, offset); err != nil {
		return nil, err
	}
	params, err := parseSuperblock(data)
	if err != nil {
		return nil, fmt.Errorf("%s, offset %d: %w", path, offset, err)
	}
	return &HashDevice{params, file, offset}, nil
}

func parseSuperblock(data []byte) (Params, error) {
	var sb superblock
	if _, err := binary.Decode(data, binary.LittleEndian, &sb); err != nil || string(sb.Magic[:]) != superblockMagic {
		return Params{}, errNoSuperblock
	}
	switch {
	case sb.Version != 1:
		return Params{}, fmt.Errorf("the superblock has version %d, but only 1 is known", sb.Version)
	case sb.SaltSize > maxSaltSize:
		return Params{}, fmt.Errorf("the superblock claims a salt of %d bytes, but has room for %d", sb.SaltSize, maxSaltSize)
	case sb.DataBlocks == 0 || sb.DataBlocks > math.MaxInt64/minBlockSize:
		return Params{}, fmt.Errorf("the superblock claims %d data blocks", sb.DataBlocks)
	}
	name, _, _ := bytes.Cut(sb.Hash[:], []byte{0})
	p := Params{
		Hash:          string(bytes.ToLower(name)),
		Format:        int(sb.Format),
		DataBlockSize: int(sb.DataBlockSize),
		HashBlockSize: int(sb.HashBlockSize),
		DataBlocks:    int64(sb.DataBlocks),
		Salt:          sb.Salt[:sb.SaltSize],
	}
	if err := p.Validate(); err != nil {
		return Params{}, fmt.Errorf("in the superblock, %w", err)
	}
	return p, nil
}

// StoredRoot returns the root hash of the stored tree, which is the digest of its top block.
// It is nil if there is none: an image of one block has no tree, and a superblock may stand alone.
func (d *HashDevice) StoredRoot() ([]byte, error) {
	if d.top()+int64(d.HashBlockSize) > d.file.Size {
		return nil, nil
	}
	return d.storedRoot(d.file.ReadAt, d.top())
}

// top is where the tree starts: at the first whole hash block after the superblock.
func (d *HashDevice) top() int64 {
	size := int64(d.HashBlockSize)
	return (d.offset + superblockSize + size - 1) / size * size
}

func (p Params) storedRoot(read ReadFunc, top int64) ([]byte, error) {
	if p.DataBlocks == 1 {
		return nil, nil
	}
	block := make([]byte, p.HashBlockSize)
	if err := read(block, top); err != nil {
		return nil, err
	}
	return p.newHasher(p.HashBlockSize)(nil, block), nil
}

// ReadPartition returns the parameters and the stored root hash of a verity partition.
func ReadPartition(read ReadFunc) (p Params, root []byte, err error) {
	data := make([]byte, superblockSize)
	if err := read(data, 0); err != nil {
		return p, nil, err
	}
	if p, err = parseSuperblock(data); errors.Is(err, errNoSuperblock) {
		return p, nil, errors.New("has no verity superblock; run veritysetup format")
	} else if err != nil {
		return p, nil, err
	}
	root, err = p.storedRoot(read, int64(p.HashBlockSize))
	return p, root, err
}

// IsWithin reports whether the superblock and tree are part of the image's own file.
func (d *HashDevice) IsWithin(image *stablefile.File) bool { return d.file.Same(image) }
