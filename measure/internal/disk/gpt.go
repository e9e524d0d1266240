package disk

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
)

const (
	gptMagic       = "EFI PART"
	gptHeaderSize  = 92
	gptEntrySize   = 128
	maxGPTSize     = 1 << 20 // of the entries; the usual table has 16 KiB
	protectiveType = 0xee
)

// A GUID is in lower-case hex with dashes.
type GUID string

// Types of partition, from the Discoverable Partitions Specification for x86-64.
const (
	TypeESP        GUID = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b"
	TypeXBootLdr   GUID = "bc13c2ff-59e6-4262-a352-b275fd6f7172"
	TypeRoot       GUID = "4f68bce3-e8cd-4db1-96e7-fbcaf984b709"
	TypeRootVerity GUID = "2c7357ed-ebd2-46d9-aec1-23d437ec2bf5"
	TypeUsr        GUID = "8484680c-9521-48c6-9c11-b0720656f69e"
	TypeUsrVerity  GUID = "77ff5f63-e7b6-4633-acf4-1565b864c0e6"

	typeUnused GUID = "00000000-0000-0000-0000-000000000000"
)

// A Partition is an entry of the GPT, and its content.
type Partition struct {
	*io.SectionReader
	Number   int // from 1, as Linux counts
	Type, ID GUID
}

// OfType returns the partitions of one type.
func (d *Disk) OfType(t GUID) []Partition {
	return slices.DeleteFunc(slices.Clone(d.Partitions), func(p Partition) bool { return p.Type != t })
}

// gptSectorSize returns the size that puts a GPT header in the second sector, or 0.
func gptSectorSize(r io.ReaderAt) int64 {
	for _, size := range []int64{sectorSize, 4096} {
		if has(r, size, gptMagic) {
			return size
		}
	}
	return 0
}

// readGPT reads the primary table only. Firmware may mend a damaged one from
// the backup, but an image in that state is not one to release.
func readGPT(content *io.SectionReader) ([]Partition, error) {
	mbr, err := read(content, 0, sectorSize)
	if err != nil && !errors.Is(err, errCutOff) {
		return nil, err
	}
	sector := gptSectorSize(content)
	if sector == 0 {
		return nil, errors.New("has no GUID partition table; give the whole disk, as a raw, fixed VHD or qcow2 image")
	}
	if !isProtective(mbr) {
		return nil, damagedGPT("it has no protective MBR, so firmware would not read it")
	}
	header, err := read(content, sector, sector)
	if err != nil {
		return nil, err
	}
	headerSize, sum := int64(le.Uint32(header[12:])), le.Uint32(header[16:])
	clear(header[16:20])
	if headerSize < gptHeaderSize || headerSize > sector || crc32.ChecksumIEEE(header[:headerSize]) != sum {
		return nil, damagedGPT("its header has a wrong checksum")
	}

	sectors := uint64(content.Size() / sector)
	firstUsable, lastUsable := le.Uint64(header[40:]), le.Uint64(header[48:])
	tableAt, count, entrySize := le.Uint64(header[72:]), uint64(le.Uint32(header[80:])), uint64(le.Uint32(header[84:]))
	switch {
	case le.Uint64(header[24:]) != 1 || tableAt >= sectors || entrySize < gptEntrySize:
		return nil, damagedGPT("its header states impossible places or sizes")
	case count*entrySize > maxGPTSize:
		return nil, damagedGPT("it is larger than the limit of %d MiB", maxGPTSize>>20)
	}
	table, err := read(content, int64(tableAt)*sector, int64(count*entrySize))
	if err != nil {
		return nil, err
	}
	if crc32.ChecksumIEEE(table) != le.Uint32(header[88:]) {
		return nil, damagedGPT("its entries have a wrong checksum")
	}

	var partitions []Partition
	for i := range count {
		entry := table[i*entrySize:]
		p := Partition{Number: int(i) + 1, Type: guidOf(entry), ID: guidOf(entry[16:])}
		first, last := le.Uint64(entry[32:]), le.Uint64(entry[40:])
		switch {
		case p.Type == typeUnused:
			continue
		case first > last || first < firstUsable || last > lastUsable:
			return nil, damagedGPT("partition %d lies outside the usable sectors", p.Number)
		case last >= sectors:
			return nil, fmt.Errorf("partition %d: %w", p.Number, errCutOff)
		}
		p.SectionReader = io.NewSectionReader(content, int64(first)*sector, int64(last-first+1)*sector)
		partitions = append(partitions, p)
	}
	return partitions, checkApart(partitions)
}

func isProtective(mbr []byte) bool {
	for entry := range slices.Chunk(mbr[446:510], 16) {
		if entry[4] == protectiveType && le.Uint32(entry[8:]) == 1 {
			return true
		}
	}
	return false
}

func checkApart(partitions []Partition) error {
	start := func(p Partition) int64 { _, offset, _ := p.Outer(); return offset }
	sorted := slices.SortedStableFunc(slices.Values(partitions), func(a, b Partition) int { return cmp.Compare(start(a), start(b)) })
	for i := 1; i < len(sorted); i++ {
		if before := sorted[i-1]; start(before)+before.Size() > start(sorted[i]) {
			return damagedGPT("partitions %d and %d overlap", before.Number, sorted[i].Number)
		}
	}
	return nil
}

func guidOf(b []byte) GUID {
	return GUID(fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(b), le.Uint16(b[4:]), le.Uint16(b[6:]), b[8:10], b[10:16]))
}

func damagedGPT(format string, args ...any) error {
	return fmt.Errorf("the partition table is damaged: %s; try sfdisk --verify", fmt.Sprintf(format, args...))
}
