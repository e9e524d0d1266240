package modeldir

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
	"github.com/rvctl/rvctl/measure/internal/verity"
)

// The metadata file is a FlatBuffer of these tables:
//
//	Metadata   { version u32 = 1; files [FileInfo]; labels [KeyValue] }
//	FileInfo   { path string; descriptor Descriptor; merkle_tree_level1 [u8]; descriptor_hash string }
//	Descriptor { version, hash_algorithm, log_blocksize u8; data_size u64; root_hash, salt [u8] }
//	KeyValue   { key, value string }
//
// It holds every leaf, 1/128 of the folder. A FlatBuffers builder would keep all that in memory,
// so the file is laid out here, in an order that lets the leaves stream to disk:
//
//	header, vtables, Metadata, labels, the vector of files, a record for each file, all leaves
//
// Offsets may only point forward, and a value must be aligned to its size.

// maxMetadataSize is the limit of FlatBuffers, which a folder reaches at about 256 GiB.
const maxMetadataSize = math.MaxInt32

// The vtables: their own size, the table's size, and where each field lies in the table.
var vtables = []uint16{
	10, 12, 0, 4, 8, 0, // Metadata, with the default version, and padding
	12, 20, 4, 8, 12, 16, // FileInfo
	16, 24, 4, 5, 6, 8, 16, 20, // Descriptor
	8, 12, 4, 8, // KeyValue
}

// Positions in the file.
const (
	metadataVtable   = 4
	fileVtable       = metadataVtable + 12
	descriptorVtable = fileVtable + 12
	labelVtable      = descriptorVtable + 16
	metadataTable    = labelVtable + 8
	labelsVector     = metadataTable + 12
)

// Positions in a record, which starts on a multiple of 8 with its FileInfo.
const (
	recordDescriptor = 24 // after a word of padding, which aligns data_size
	recordSalt       = recordDescriptor + 24
	recordRoot       = recordSalt + wordSize
	recordDigest     = recordRoot + wordSize + len(verity.Digest{})
)

func recordSize(f *File) int {
	return alignTo8(recordDigest + hexDigestSize + stringSize(len(f.Name)))
}

func alignTo8(n int) int { return (n + 7) &^ 7 }

// writeMetadata hashes the files and writes their metadata. Labels are not derived from the
// content, so those of the file that it replaces are kept.
func writeMetadata(ctx context.Context, path string, l *listing, progress func(done, total int64)) error {
	head := metadataHead(existingLabels(path))
	records := alignTo8(len(head) + wordSize + wordSize*len(l.files))
	leaves := records
	for i := range l.files {
		leaves += recordSize(&l.files[i])
	}
	sources, err := l.stat(ctx)
	if err != nil {
		return err
	}
	size := int64(leaves)
	for i := range sources {
		size += wordSize + verity.LeavesSize(sources[i].Size)
	}
	if size > maxMetadataSize {
		return fmt.Errorf("%s would take %d bytes, but its format ends at 2 GiB; split the folder", path, size)
	}

	return replace(path, func(f *os.File) error {
		vectors := leafVectors{buffered(io.NewOffsetWriter(f, int64(leaves))), leaves, sources, make([]int, len(sources))}
		sums, err := l.hashTrees(ctx, vectors.write, progress)
		if err != nil {
			return err
		}
		for i := range sums {
			if sums[i].Size != sources[i].Size {
				return fmt.Errorf("%s %w", sources[i].Path, stablefile.ErrChanged)
			}
		}
		w := buffered(f)
		put(w, head)
		writeRecords(w, len(head), records, l.files, sums, vectors.starts)
		return fault.Unfinished(cmp.Or(vectors.w.Flush(), w.Flush()))
	})
}

// writeRecords writes the vector of files at one position, and then their records from another.
func writeRecords(w *bufio.Writer, vector, records int, files []File, sums []verity.FileSum, leaves []int) {
	put(w, appendWords(nil, len(files)))
	slot, record := vector+wordSize, records
	for i := range files {
		put(w, appendWords(w.AvailableBuffer(), record-slot))
		slot, record = slot+wordSize, record+recordSize(&files[i])
	}
	put(w, make([]byte, records-slot))
	record = records
	for i := range files {
		put(w, appendRecord(w.AvailableBuffer(), record, leaves[i], &files[i], sums[i].Root))
		record += recordSize(&files[i])
	}
}

// metadataHead returns everything ahead of the vector of files.
func metadataHead(labels []label) []byte {
	var slots, tables []byte
	firstTable := labelsVector + wordSize + wordSize*len(labels)
	for _, l := range labels {
		table := firstTable + len(tables)
		slots = appendWords(slots, table-(labelsVector+wordSize+len(slots)))
		tables = appendWords(tables, table-labelVtable, 2*wordSize, wordSize+stringSize(len(l.key)))
		tables = appendString(appendString(tables, l.key), l.value)
	}
	filesVector := firstTable + len(tables)

	b := appendWords(nil, metadataTable)
	for _, n := range vtables {
		b = binary.LittleEndian.AppendUint16(b, n)
	}
	b = appendWords(b, metadataTable-metadataVtable, filesVector-(metadataTable+4), labelsVector-(metadataTable+8))
	return append(append(appendWords(b, len(labels)), slots...), tables...)
}

// appendRecord appends the record of a file, given its own position and that of the file's leaves.
// Each offset counts from the field that holds it.
func appendRecord(b []byte, at, leaves int, f *File, root verity.Digest) []byte {
	end := len(b) + recordSize(f)
	b = appendWords(b, at-fileVtable, recordDigest+hexDigestSize-4, recordDescriptor-8, leaves-(at+12), recordDigest-16, 0)

	b = appendWords(b, at+recordDescriptor-descriptorVtable)
	b = append(b, verity.FSVersion, verity.FSAlgorithm, verity.FSLogBlockSize, 0)
	b = binary.LittleEndian.AppendUint64(b, uint64(f.Size))
	b = appendWords(b, recordRoot-(recordDescriptor+16), recordSalt-(recordDescriptor+20))

	b = append(appendWords(b, 0, len(root)), root[:]...)
	b = appendString(appendString(b, hex.EncodeToString(f.Digest[:])), f.Name)
	return append(b, make([]byte, end-len(b))...)
}

// leafVectors writes a vector of leaves for each file, in the order in which they come.
type leafVectors struct {
	w        *bufio.Writer
	position int
	sources  []stablefile.File
	starts   []int // the position of each file's vector, once it has one
}

func (v *leafVectors) write(file int, leaves []byte) error {
	if v.starts[file] == 0 {
		v.starts[file] = v.position
		put(v.w, appendWords(v.w.AvailableBuffer(), int(verity.LeavesSize(v.sources[file].Size))))
		v.position += wordSize
	}
	v.position += len(leaves)
	_, err := v.w.Write(leaves)
	return fault.Unfinished(err)
}
