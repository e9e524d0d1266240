// Package disk reads the partitions and FAT file systems of a raw, fixed VHD or qcow2
// image, without mounting it, and no more of it than is asked for.
//
// The GPT and FAT readers stand in for go-diskfs, which in v1.9.4 follows a looping
// cluster chain until memory runs out, ignores errors when it reads a folder, and
// allocates whatever size a GPT header states.
package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	sectorSize    = 512
	vhdMagic      = "conectix"
	vhdFooterSize = 512
	vhdFixed      = 2

	convertHint = "convert it with qemu-img convert -O raw"
)

var le = binary.LittleEndian

// A Disk is an image as a guest sees it.
type Disk struct {
	Format     string // "raw", "VHD" or "qcow2"
	Size       int64
	Partitions []Partition
}

// unreadFormats are told by their first bytes.
var unreadFormats = []struct{ magic, name, hint string }{
	{vhdMagic, "a dynamic VHD", convertHint},
	{"vhdxfile", "a VHDX image", convertHint},
	{"KDMV", "a VMDK image", convertHint},
	{"\x1f\x8b", "compressed with gzip", "unpack it first"},
	{"\xfd7zXZ\x00", "compressed with xz", "unpack it first"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd", "unpack it first"},
	{"MZ", "a PE image, not a disk", "the kinds for a UKI by itself are pcr11 and uki"},
}

// IsImage reports whether a file starts as a GPT disk or a virtual disk does.
func IsImage(file io.ReaderAt) bool {
	return gptSectorSize(file) != 0 || has(file, 0, qcow2Magic) || has(file, 0, vhdMagic) || has(file, 0, "vhdxfile")
}

// Open reads the partition table of the image in a file of the given size.
func Open(file io.ReaderAt, size int64) (*Disk, error) {
	format, content, err := unwrap(io.NewSectionReader(file, 0, size))
	if err != nil {
		return nil, err
	}
	partitions, err := readGPT(content)
	if err != nil {
		return nil, err
	}
	return &Disk{format, content.Size(), partitions}, nil
}

// unwrap returns the bytes that a guest reads.
func unwrap(file *io.SectionReader) (format string, content *io.SectionReader, err error) {
	isRaw := gptSectorSize(file) != 0
	if has(file, 0, qcow2Magic) {
		if isRaw {
			return "", nil, errors.New("is both a qcow2 image and a raw disk, so what boots is in doubt; make the image again")
		}
		content, err = openQcow2(file)
		return "qcow2", content, err
	}
	for _, f := range unreadFormats {
		if !isRaw && has(file, 0, f.magic) {
			return "", nil, fmt.Errorf("is %s; %s", f.name, f.hint)
		}
	}
	footer := file.Size() - vhdFooterSize
	if !has(file, footer, vhdMagic) {
		return "raw", file, nil
	}
	if diskType, err := read(file, footer+60, 4); err != nil || binary.BigEndian.Uint32(diskType) != vhdFixed {
		return "", nil, errors.New("is a VHD, but not a fixed one; " + convertHint)
	}
	return "VHD", io.NewSectionReader(file, 0, footer), nil
}

var errCutOff = errors.New("the data ends too early, so the image may be cut off; copy it again")

func read(r io.ReaderAt, offset, size int64) ([]byte, error) {
	data := make([]byte, size)
	return data, readFull(r, data, offset)
}

// readFull never returns io.EOF, which a caller could take for the end of a file.
func readFull(r io.ReaderAt, p []byte, offset int64) error {
	switch n, err := r.ReadAt(p, offset); {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return errCutOff
	default:
		return err
	}
}

func has(r io.ReaderAt, offset int64, magic string) bool {
	data, err := read(r, offset, int64(len(magic)))
	return err == nil && bytes.Equal(data, []byte(magic))
}
