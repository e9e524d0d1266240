// Package pe finds the parts of a PE image that firmware and systemd-stub measure.
//
// It stands in for debug/pe, which hides the header offsets that Authenticode
// needs, reads symbol tables that no loader reads, and is not meant for untrusted files.
package pe

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

const (
	maxSections = 1024

	dosHeaderSize     = 64
	coffHeaderSize    = 24 // with the PE signature
	sectionHeaderSize = 40
	checksumOffset    = 64 // in the optional header
)

var le = binary.LittleEndian

// An Image is the layout of a PE file.
type Image struct {
	Machine  uint16
	Sections []Section // in the order of the section table

	size          int64
	headersSize   int64
	checksumAt    int64
	certEntryAt   int64 // 0 if the optional header has no certificate entry
	certTableSize int64
}

// A Range is a named part of the file.
type Range struct {
	Name         string
	Offset, Size int64
}

// A Section is the raw data of a section, which lies within the file, and its size in memory.
type Section struct {
	Range
	VirtualSize int64
}

// HasMagic reports whether r starts as a PE file does.
func HasMagic(r io.ReaderAt) bool {
	var magic [2]byte
	n, _ := r.ReadAt(magic[:], 0)
	return string(magic[:n]) == "MZ"
}

// Parse reads the headers of a file of the given size.
func Parse(r io.ReaderAt, size int64) (*Image, error) {
	read := func(what string, offset, n int64) ([]byte, error) {
		if offset+n > size {
			return nil, cutOff(what)
		}
		data := make([]byte, n)
		_, err := io.ReadFull(io.NewSectionReader(r, offset, n), data)
		return data, err
	}
	if !HasMagic(r) {
		return nil, errors.New("not a PE image: it does not start with MZ")
	}
	dos, err := read("DOS header", 0, dosHeaderSize)
	if err != nil {
		return nil, err
	}
	coffAt := int64(le.Uint32(dos[0x3c:]))
	coff, err := read("PE header", coffAt, coffHeaderSize)
	if err != nil {
		return nil, err
	}
	if string(coff[:4]) != "PE\x00\x00" {
		return nil, errors.New("not a PE image: it has no PE signature")
	}
	count, optionalSize := int64(le.Uint16(coff[6:])), int64(le.Uint16(coff[20:]))
	if count > maxSections {
		return nil, fmt.Errorf("the PE image has more than %d sections", maxSections)
	}
	optionalAt := coffAt + coffHeaderSize
	headers, err := read("section table", optionalAt, optionalSize+count*sectionHeaderSize)
	if err != nil {
		return nil, err
	}

	image := &Image{Machine: le.Uint16(coff[4:]), size: size}
	if err := image.parseOptionalHeader(headers[:optionalSize], optionalAt); err != nil {
		return nil, err
	}
	if image.headersSize < optionalAt+int64(len(headers)) {
		return nil, errors.New("the PE image's SizeOfHeaders does not cover its section table")
	}
	for header := range slices.Chunk(headers[optionalSize:], sectionHeaderSize) {
		name, _, _ := strings.Cut(string(header[:8]), "\x00")
		s := Section{
			Range:       Range{Name: name, Offset: int64(le.Uint32(header[20:])), Size: int64(le.Uint32(header[16:]))},
			VirtualSize: int64(le.Uint32(header[8:])),
		}
		if s.Size > 0 && s.Offset+s.Size > size {
			return nil, cutOff(fmt.Sprintf("section %q", name))
		}
		image.Sections = append(image.Sections, s)
	}
	return image, nil
}

func (m *Image) parseOptionalHeader(header []byte, at int64) error {
	if len(header) < checksumOffset+4 {
		return errors.New("the PE image's optional header is too short")
	}
	var certEntry int
	switch magic := le.Uint16(header); magic {
	case 0x10b: // PE32
		certEntry = 128
	case 0x20b: // PE32+
		certEntry = 144
	default:
		return fmt.Errorf("the PE image's optional header has the unknown magic %#x", magic)
	}
	m.checksumAt = at + checksumOffset
	if m.headersSize = int64(le.Uint32(header[60:])); m.headersSize > m.size {
		return cutOff("header")
	}
	// The certificate entry is the fifth data directory; their count stands before the first.
	if len(header) >= certEntry+8 && le.Uint32(header[certEntry-36:]) > 4 {
		m.certEntryAt = at + int64(certEntry)
		m.certTableSize = int64(le.Uint32(header[certEntry+4:]))
		if m.Signed() && int64(le.Uint32(header[certEntry:]))+m.certTableSize > m.size {
			return cutOff("certificate table")
		}
	}
	return nil
}

func cutOff(what string) error {
	return fmt.Errorf("the PE image's %s reaches past the end of the file, which may be cut off", what)
}

// Signed reports whether the image has a certificate table.
func (m *Image) Signed() bool { return m.certTableSize > 0 }

// Authenticode returns the ranges that UEFI firmware hashes, in order. Like the
// firmware, and unlike signing tools, it adds no padding.
func (m *Image) Authenticode() ([]Range, error) {
	if m.certEntryAt == 0 {
		return nil, errors.New("the PE image has no certificate entry, so its Authenticode digest is not defined")
	}
	ranges := []Range{
		{"header up to the checksum", 0, m.checksumAt},
		{"header up to the certificate entry", m.checksumAt + 4, m.certEntryAt - m.checksumAt - 4},
		{"rest of the header", m.certEntryAt + 8, m.headersSize - m.certEntryAt - 8},
	}
	sections := slices.Clone(m.Sections)
	slices.SortStableFunc(sections, func(a, b Section) int { return cmp.Compare(a.Offset, b.Offset) })

	// The trailing data starts at a count of bytes, which is not the end of the last section if there are gaps.
	counted := m.headersSize
	for _, s := range sections {
		if s.Size > 0 {
			ranges = append(ranges, s.Range)
			counted += s.Size
		}
	}
	switch rest := m.size - m.certTableSize - counted; {
	case rest < 0:
		return nil, errors.New("the PE image's sections and certificate table overlap")
	case rest > 0:
		ranges = append(ranges, Range{"trailing data", counted, rest})
	}
	return ranges, nil
}

// Content returns the section as it is loaded: the raw data, cut or filled with zeros to VirtualSize.
func (s Section) Content(r io.ReaderAt) *io.SectionReader {
	return io.NewSectionReader(zeroFilled{io.NewSectionReader(r, s.Offset, s.Size)}, 0, s.VirtualSize)
}

type zeroFilled struct{ raw *io.SectionReader }

func (z zeroFilled) ReadAt(p []byte, offset int64) (int, error) {
	stored := min(int64(len(p)), max(z.raw.Size()-offset, 0))
	if n, err := z.raw.ReadAt(p[:stored], offset); int64(n) < stored {
		return n, err
	}
	clear(p[stored:])
	return len(p), nil
}
