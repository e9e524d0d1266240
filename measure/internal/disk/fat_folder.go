package disk

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"slices"
	"strings"
	"unicode/utf16"

	"golang.org/x/text/encoding/charmap"
)

const (
	entrySize     = 32
	maxFolderSize = 65536 * entrySize // the format's own limit

	attrLabel    = 0x08
	attrFolder   = 0x10
	attrLongName = 0x0f

	deletedEntry  = 0xe5
	escapedE5     = 0x05 // a name that really begins with that byte
	lastNamePart  = 0x40
	lowerCaseBase = 0x08
	lowerCaseExt  = 0x10
)

// An Entry is a file or folder.
type Entry struct {
	Name     string // as firmware lists it
	IsFolder bool

	shortName string
	cluster   uint32
	size      int64
}

// List returns the entries of a folder in their stored order, and none if there is no such folder.
// Paths are from the root, with slashes, and ignore case.
func (f *FAT) List(path string) ([]Entry, error) {
	e, err := f.find(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !e.IsFolder {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return f.folder(e.cluster)
}

// Open returns the content of a file, or fs.ErrNotExist.
func (f *FAT) Open(path string) (*io.SectionReader, error) {
	e, err := f.find(path)
	switch {
	case err != nil:
		return nil, err
	case e.IsFolder:
		return nil, fs.ErrNotExist
	case e.size == 0:
		return io.NewSectionReader(f.volume, 0, 0), nil
	}
	content, err := f.chain(e.cluster)
	if err != nil {
		return nil, err
	}
	if content.Size() < e.size {
		return nil, damagedFAT("the file has %d bytes, but its clusters hold only %d", e.size, content.Size())
	}
	return io.NewSectionReader(content, 0, e.size), nil
}

func (f *FAT) find(path string) (Entry, error) {
	at := Entry{IsFolder: true, cluster: f.rootCluster}
	var above []uint32
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if !at.IsFolder {
			return at, fs.ErrNotExist
		}
		entries, err := f.folder(at.cluster)
		if err != nil {
			return at, err
		}
		above = append(above, at.cluster)
		named := func(e Entry) bool { return strings.EqualFold(e.Name, name) || strings.EqualFold(e.shortName, name) }
		i := slices.IndexFunc(entries, named)
		if i < 0 {
			return at, fs.ErrNotExist
		}
		switch at = entries[i]; {
		case slices.ContainsFunc(entries[i+1:], named):
			return at, damagedFAT("a folder has two entries named %q", name)
		case at.IsFolder && slices.Contains(above, at.cluster):
			return at, damagedFAT("the folder %q loops back to one above it", name)
		}
	}
	return at, nil
}

func (f *FAT) folder(cluster uint32) (_ []Entry, err error) {
	if entries, ok := f.folders[cluster]; ok {
		return entries, nil
	}
	content := f.rootArea
	if cluster != 0 || f.Bits == 32 {
		if content, err = f.chain(cluster); err != nil {
			return nil, err
		}
	}
	if content.Size() > maxFolderSize {
		return nil, damagedFAT("a folder has more than %d entries", maxFolderSize/entrySize)
	}
	data, err := read(content, 0, content.Size())
	if err != nil {
		return nil, err
	}
	entries, err := f.parseFolder(data)
	if err == nil {
		f.folders[cluster] = entries
	}
	return entries, err
}

func (f *FAT) parseFolder(data []byte) ([]Entry, error) {
	var entries []Entry
	var nameParts [][]byte // the entries that hold the next one's long name
	for raw := range slices.Chunk(data, entrySize) {
		attributes := raw[11]
		switch {
		case raw[0] == 0:
			return entries, nil
		case raw[0] != deletedEntry && attributes == attrLongName:
			if raw[0]&lastNamePart != 0 {
				nameParts = nil
			}
			nameParts = append(nameParts, raw)
			continue
		case raw[0] != deletedEntry && raw[0] != '.' && attributes&attrLabel == 0:
			e := Entry{IsFolder: attributes&attrFolder != 0, shortName: shortName(raw), cluster: uint32(le.Uint16(raw[26:])), size: int64(le.Uint32(raw[28:]))}
			if f.Bits == 32 {
				e.cluster |= uint32(le.Uint16(raw[20:])) << 16
			}
			if e.Name = e.shortName; nameParts != nil {
				e.Name = longName(nameParts, raw[:11])
			}
			// Names are measured, and drivers differ in what they make of a broken one.
			if e.Name == "" || strings.ContainsFunc(e.Name, isForbidden) {
				return nil, damagedFAT("the entry %q has a broken name", e.shortName)
			}
			entries = append(entries, e)
		}
		nameParts = nil
	}
	return entries, nil
}

func isForbidden(r rune) bool { return r < ' ' || r == '/' || r == '\\' }

func shortName(raw []byte) string {
	if raw[0] == escapedE5 {
		raw = append([]byte{deletedEntry}, raw[1:]...)
	}
	part := func(field []byte, lowerFlag byte) string {
		text, _ := charmap.ISO8859_1.NewDecoder().Bytes(bytes.TrimRight(field, " ")) // every byte is a character
		if raw[12]&lowerFlag != 0 {
			text = bytes.ToLower(text)
		}
		return string(text)
	}
	name := part(raw[:8], lowerCaseBase)
	if extension := part(raw[8:11], lowerCaseExt); extension != "" {
		name += "." + extension
	}
	return name
}

// longName joins the parts, which are stored last first. It returns "" if they are not those of the short name.
func longName(parts [][]byte, short []byte) string {
	var checksum byte
	for _, c := range short {
		checksum = (checksum>>1 | checksum<<7) + c
	}
	var units []uint16
	for i, part := range slices.Backward(parts) {
		number := len(parts) - i
		if i == 0 {
			number |= lastNamePart
		}
		if int(part[0]) != number || part[13] != checksum {
			return ""
		}
		for unit := range slices.Chunk(slices.Concat(part[1:11], part[14:26], part[28:32]), 2) {
			units = append(units, le.Uint16(unit))
		}
	}
	if end := slices.Index(units, 0); end >= 0 {
		units = units[:end]
	}
	return string(utf16.Decode(units))
}
