package disk

import (
	"errors"
	"fmt"
	"io"
	"math/bits"
	"sort"
)

const (
	firstCluster     = 2
	maxFAT12Clusters = 4084
	maxFAT16Clusters = 65524
	maxFAT32Clusters = 0x0ffffff5
	maxFragments     = 1 << 20 // of all that is opened, since damaged files can share one long chain
	tableWindow      = 4096
)

// ErrNotFAT says that a partition holds something else.
var ErrNotFAT = errors.New("holds no FAT file system; try fsck.fat")

// A FAT is a FAT12, FAT16 or FAT32 file system. Its files may be read by
// several goroutines, but only one may call its methods.
type FAT struct {
	Bits int // 12, 16 or 32

	volume      *io.SectionReader
	table       *io.SectionReader
	clusterSize int64
	clusters    uint32
	dataAt      int64

	rootCluster uint32            // of FAT32
	rootArea    *io.SectionReader // of the others

	window   []byte // the part of the table that was read last
	windowAt int64
	folders  map[uint32][]Entry

	fragments int // of the chains so far
}

// OpenFAT reads the boot sector of a partition.
func OpenFAT(volume *io.SectionReader) (*FAT, error) {
	b, err := read(volume, 0, sectorSize)
	if err != nil {
		return nil, err
	}
	sector, perCluster := int64(le.Uint16(b[11:])), int64(b[13])
	reserved, tables, rootSize := int64(le.Uint16(b[14:])), int64(b[16]), int64(le.Uint16(b[17:]))*entrySize
	sectors, tableSectors := int64(le.Uint16(b[19:])), int64(le.Uint16(b[22:]))
	if sectors == 0 {
		sectors = int64(le.Uint32(b[32:]))
	}
	is32 := tableSectors == 0
	if is32 {
		tableSectors, rootSize = int64(le.Uint32(b[36:])), 0
	}
	if sector < sectorSize || sector > 4096 || bits.OnesCount64(uint64(sector)) != 1 || bits.OnesCount64(uint64(perCluster)) != 1 ||
		reserved == 0 || tables == 0 || tableSectors == 0 {
		return nil, ErrNotFAT
	}

	rootAt := (reserved + tables*tableSectors) * sector
	f := &FAT{
		volume:      volume,
		table:       io.NewSectionReader(volume, reserved*sector, tableSectors*sector),
		clusterSize: perCluster * sector,
		dataAt:      rootAt + (rootSize+sector-1)/sector*sector,
		rootArea:    io.NewSectionReader(volume, rootAt, rootSize),
		folders:     map[uint32][]Entry{},
	}
	clusters := (sectors*sector - f.dataAt) / f.clusterSize
	switch {
	case sectors*sector > volume.Size():
		return nil, damagedFAT("it is larger than its partition")
	case clusters < 1 || clusters > maxFAT32Clusters || !is32 && clusters > maxFAT16Clusters:
		return nil, damagedFAT("its boot sector states impossible sizes")
	case is32 && b[40]&0x80 != 0:
		return nil, damagedFAT("its tables are not mirrored, so which one firmware reads is in doubt")
	case is32:
		f.Bits, f.rootCluster = 32, le.Uint32(b[44:])
	case clusters > maxFAT12Clusters:
		f.Bits = 16
	default:
		f.Bits = 12
	}
	f.clusters = uint32(clusters)
	return f, nil
}

// next returns the table's entry for a cluster, and whether it ends the chain.
func (f *FAT) next(cluster uint32) (next uint32, last bool, err error) {
	at, width := int64(cluster)*int64(f.Bits)/8, int64(f.Bits+7)/8
	if at+width > f.table.Size() {
		return 0, false, damagedFAT("its table is too small for cluster %d", cluster)
	}
	if at < f.windowAt || at+width > f.windowAt+int64(len(f.window)) {
		window, err := read(f.table, at, min(tableWindow, f.table.Size()-at))
		if err != nil {
			return 0, false, err
		}
		f.window, f.windowAt = window, at
	}
	var entry [4]byte
	copy(entry[:width], f.window[at-f.windowAt:])
	if next = le.Uint32(entry[:]); f.Bits == 12 && cluster%2 == 1 {
		next >>= 4
	}
	mask := uint32(1)<<min(f.Bits, 28) - 1
	return next & mask, next&mask >= mask-7, nil
}

// chain returns the clusters from first on as one run of bytes.
func (f *FAT) chain(first uint32) (*io.SectionReader, error) {
	c := &fragments{volume: f.volume}
	// Brent's method finds a loop in constant memory: it comes back to a mark that moves ever more rarely.
	var mark uint32
	for cluster, steps := first, uint(1); ; steps++ {
		switch {
		case cluster < firstCluster || cluster-firstCluster >= f.clusters:
			return nil, damagedFAT("a chain leads to cluster %d, which is free, bad or past the end", cluster)
		case cluster == mark:
			return nil, damagedFAT("a chain loops at cluster %d", cluster)
		case f.fragments+len(c.parts) > maxFragments:
			return nil, damagedFAT("its files have more than %d fragments", maxFragments)
		case bits.OnesCount(steps) == 1:
			mark = cluster
		}
		c.add(f.dataAt+int64(cluster-firstCluster)*f.clusterSize, f.clusterSize)
		next, last, err := f.next(cluster)
		if err != nil || last {
			f.fragments += len(c.parts)
			return io.NewSectionReader(c, 0, c.size), err
		}
		cluster = next
	}
}

// fragments reads parts of a volume as one file.
type fragments struct {
	volume io.ReaderAt
	parts  []fragment
	size   int64
}

type fragment struct{ inFile, inVolume, size int64 }

func (c *fragments) add(inVolume, size int64) {
	if n := len(c.parts) - 1; n >= 0 && c.parts[n].inVolume+c.parts[n].size == inVolume {
		c.parts[n].size += size
	} else {
		c.parts = append(c.parts, fragment{c.size, inVolume, size})
	}
	c.size += size
}

// ReadAt relies on a SectionReader to keep reads within the file.
func (c *fragments) ReadAt(p []byte, offset int64) (done int, _ error) {
	i := sort.Search(len(c.parts), func(i int) bool { return c.parts[i].inFile+c.parts[i].size > offset })
	for ; done < len(p); i++ {
		part := c.parts[i]
		skip := offset + int64(done) - part.inFile
		n := int(min(int64(len(p)-done), part.size-skip))
		if err := readFull(c.volume, p[done:done+n], part.inVolume+skip); err != nil {
			return done, err
		}
		done += n
	}
	return done, nil
}

func damagedFAT(format string, args ...any) error {
	return fmt.Errorf("the FAT file system is damaged: %s; try fsck.fat", fmt.Sprintf(format, args...))
}
