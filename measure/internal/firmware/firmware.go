// Package firmware reads the tables in which OVMF, and images modelled on it,
// tell a VMM how to launch a confidential guest.
package firmware

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// PageSize is the unit in which guest memory is measured.
const PageSize = 4096

// Limits on an image. Real ones have 2 to 16 MiB and fewer than ten sections.
const (
	MaxSize     = 64 << 20
	maxSections = 256
	maxMemory   = 4 << 30 // of all the sections that are measured page by page
)

const (
	resetVectorSize  = 32 // follows the footer table
	entryTrailerSize = 18 // u16 length, GUID
	descriptorSize   = 16 // signature, u32 length, u32 version, u32 count
)

var le = binary.LittleEndian

// A GUID is in EFI byte order.
type GUID [16]byte

// MustGUID converts the text form of a GUID. It is for constants.
func MustGUID(text string) GUID {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, "-", ""))
	slices.Reverse(b[:4])
	slices.Reverse(b[4:6])
	slices.Reverse(b[6:8])
	return GUID(b)
}

var (
	footerGUID      = MustGUID("96b582de-1fb2-45f7-baea-a366c55a082d")
	apEntryGUID     = MustGUID("00f771de-1a7e-4fcb-890e-68c77e2fb44e")
	hashTableGUID   = MustGUID("7255371f-3a3b-4b04-927b-1da6efa8d454")
	sevMetadataGUID = MustGUID("dc886566-984a-4798-a75e-5585a7bf67cc")
	tdvfGUID        = MustGUID("e47a6535-984a-4798-865e-4685a7bf8ec2")
	svsmEntryGUID   = MustGUID("a789a612-0597-4c4b-a49f-cbb1fe9d1ddd")
)

// An Image is a firmware file and its footer table.
type Image struct {
	Data  []byte
	table map[GUID]uint32 // the first u32 of each entry
}

// Parse reads the footer table. An image without one is valid, and has no entries.
func Parse(data []byte) (*Image, error) {
	if len(data) == 0 {
		return nil, errors.New("the firmware is empty")
	}
	image := &Image{Data: data, table: map[GUID]uint32{}}
	end := len(data) - resetVectorSize
	if end < entryTrailerSize || GUID(data[end-16:end]) != footerGUID {
		return image, nil
	}
	_, table, _, err := lastEntry(data[:end])
	for err == nil && len(table) > 0 {
		var guid GUID
		var value []byte
		if guid, value, table, err = lastEntry(table); len(value) < 4 {
			continue
		}
		// VMMs and measuring tools disagree on which of two entries counts.
		if other, ok := image.table[guid]; ok && other != le.Uint32(value) {
			return nil, errors.New("the firmware's footer table has two different entries with one GUID")
		}
		image.table[guid] = le.Uint32(value)
	}
	if err != nil {
		return nil, err
	}
	return image, nil
}

// lastEntry splits an entry, which is data, length and GUID, off the end of table.
func lastEntry(table []byte) (guid GUID, data, rest []byte, err error) {
	if trailer := len(table) - entryTrailerSize; trailer >= 0 {
		if n := int(le.Uint16(table[trailer:])); n >= entryTrailerSize && n <= len(table) {
			start := len(table) - n
			return GUID(table[trailer+2:]), table[start:trailer], table[:start], nil
		}
	}
	return guid, nil, nil, errors.New("the firmware's footer table has an entry of impossible length")
}

// APEntry returns the address at which every vCPU but the first starts, or 0.
func (m *Image) APEntry() uint32 { return m.table[apEntryGUID] }

// HashTable returns the address of the table of kernel hashes, or 0.
func (m *Image) HashTable() uint32 { return m.table[hashTableGUID] }

// SVSMEntry returns the offset of an SVSM's entry point, if the image is an SVSM.
func (m *Image) SVSMEntry() (offset uint32, ok bool) {
	offset, ok = m.table[svsmEntryGUID]
	return offset, ok
}

// records returns the fixed-size records of the descriptor that a table entry points to.
func (m *Image) records(guid GUID, what, signature string, recordSize int) ([][]byte, error) {
	distance, ok := m.table[guid]
	if !ok {
		return nil, fmt.Errorf("the firmware has no %s; use the whole image that the VMM loads, from a build that supports it", what)
	}
	if distance < descriptorSize || int64(distance) > int64(len(m.Data)) {
		return nil, fmt.Errorf("the firmware's %s lies outside the file", what)
	}
	d := m.Data[len(m.Data)-int(distance):]
	length, version, count := le.Uint32(d[4:]), le.Uint32(d[8:]), le.Uint32(d[12:])
	size := descriptorSize + int64(count)*int64(recordSize)
	switch {
	case string(d[:4]) != signature:
		return nil, fmt.Errorf("the firmware's %s does not start with %s", what, signature)
	case version != 1:
		return nil, fmt.Errorf("the firmware's %s has version %d; only 1 is known", what, version)
	case count == 0 || count > maxSections:
		return nil, fmt.Errorf("the firmware's %s has %d sections, not 1 to %d", what, count, maxSections)
	case size > int64(length) || size > int64(len(d)):
		return nil, fmt.Errorf("the firmware's %s is too short for its %d sections", what, count)
	}
	return slices.Collect(slices.Chunk(d[descriptorSize:size], recordSize)), nil
}

var errTooMuchMemory = fmt.Errorf("the firmware's sections cover more than %d GiB", maxMemory>>30)
