package modeldir

import (
	"bufio"
	"encoding/binary"
	"encoding/hex"
	"io"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/measure/internal/verity"
)

// writeDocument writes the bytes whose SHA-256 is the root hash. They are spelled out here because
// they must equal those of Rust libraries: encoding/json escapes other characters, and Go's
// FlatBuffers builder lays out the same data differently.
func writeDocument(out io.Writer, scheme Scheme, files []File) error {
	w := buffered(out)
	switch {
	case scheme == JCS:
		writeJSONList(w, files, `{"files":[`, ",", "]}", appendJCSEntry)
	case scheme == FlatBuffers:
		writeFlatDocument(w, files)
	case len(files) == 0:
		put(w, []byte("[]"))
	default:
		writeJSONList(w, files, "[\n", ",\n", "\n]", appendListEntry)
	}
	return w.Flush()
}

func buffered(w io.Writer) *bufio.Writer { return bufio.NewWriterSize(w, 64<<10) }

// put leaves the error to Flush, for which w keeps it.
func put(w *bufio.Writer, data []byte) { _, _ = w.Write(data) }

func writeJSONList(w *bufio.Writer, files []File, start, separator, end string, appendEntry func([]byte, *File) []byte) {
	put(w, []byte(start))
	for i := range files {
		b := w.AvailableBuffer()
		if i > 0 {
			b = append(b, separator...)
		}
		put(w, appendEntry(b, &files[i]))
	}
	put(w, []byte(end))
}

func appendJCSEntry(b []byte, f *File) []byte {
	b = hex.AppendEncode(append(b, `{"descriptor_hash":"`...), f.Digest[:])
	b = appendJSONString(append(b, `","path":`...), f.Name)
	return append(b, '}')
}

func appendListEntry(b []byte, f *File) []byte {
	b = appendJSONString(append(b, "  {\n    \"path\": "...), f.Name)
	b = hex.AppendEncode(append(b, ",\n    \"sha256\": \""...), f.Digest[:])
	return append(b, "\"\n  }"...)
}

// appendJSONString escapes as RFC 8785, section 3.2.2.2, and serde_json both do.
func appendJSONString(b []byte, s string) []byte {
	b, _ = jsontext.AppendQuote(b, s) // fails only for a name that is not UTF-8, which list refuses
	return b
}

const (
	// flatPrelude is the root table, up to the vector of files that is its only field.
	flatPrelude = "\x0c\x00\x00\x00" + "\x00\x00\x06\x00\x08\x00\x04\x00" + "\x06\x00\x00\x00\x04\x00\x00\x00"
	// flatEntryVtable describes an entry: the offsets of its path and of its digest.
	flatEntryVtable = "\x08\x00\x0c\x00\x04\x00\x08\x00"
	flatEntrySize   = 3 * wordSize
)

var hexDigestSize = stringSize(2 * len(verity.Digest{}))

// writeFlatDocument follows a builder that works from the end of its buffer: the entries stand
// last file first, and their shared vtable stands before that of the first file.
func writeFlatDocument(w *bufio.Writer, files []File) {
	vector := len(flatPrelude) + wordSize
	positions := make([]int, len(files))
	next, vtable := vector+wordSize*len(files), 0
	for i := range slices.Backward(files) {
		if i == 0 {
			vtable, next = next, next+len(flatEntryVtable)
		}
		positions[i] = next
		next += flatEntrySize + hexDigestSize + stringSize(len(files[i].Name))
	}

	put(w, appendWords([]byte(flatPrelude), len(files)))
	for i, position := range positions {
		put(w, appendWords(w.AvailableBuffer(), position-(vector+wordSize*i)))
	}
	for i, f := range slices.Backward(files) {
		if i == 0 {
			put(w, []byte(flatEntryVtable))
		}
		b := appendWords(w.AvailableBuffer(), positions[i]-vtable, 2*wordSize+hexDigestSize, wordSize)
		put(w, appendString(appendString(b, hex.EncodeToString(f.Digest[:])), f.Name))
	}
}

// wordSize is that of a FlatBuffers offset or count.
const wordSize = 4

func appendWords(b []byte, words ...int) []byte {
	for _, word := range words {
		b = binary.LittleEndian.AppendUint32(b, uint32(word))
	}
	return b
}

// stringSize is the room for a FlatBuffers string: its length, its bytes, and NULs up to a whole word.
func stringSize(length int) int { return wordSize + length + wordSize - length%wordSize }

func appendString(b []byte, s string) []byte {
	b = append(appendWords(b, len(s)), s...)
	return append(b, make([]byte, wordSize-len(s)%wordSize)...)
}
