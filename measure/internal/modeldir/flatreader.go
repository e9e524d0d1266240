package modeldir

import (
	"encoding/binary"
	"errors"
	"io"
)

const (
	// A walk of the tables returns to three places: the vtables, the vector of files and the records.
	cachedPages = 8
	pageSize    = 16 << 10

	maxTextSize = 64 << 10 // far above any path
)

var errDamaged = errors.New("it is damaged or no FlatBuffer")

// A flatReader reads an untrusted FlatBuffer without holding it in memory. The FlatBuffers
// library for Go wants the whole buffer, has no verifier, and panics on a bad offset.
//
// Positions are absolute, and 0 stands for an absent field. After the first error, which err
// keeps, every read gives zeros.
type flatReader struct {
	src  io.ReaderAt
	size int64
	err  error
	// budget is how many more bytes of strings and vectors may be reached. Tables can share
	// them, so without it a small file could cause any amount of work.
	budget int64
	pages  [cachedPages]page // most recently used first
}

type page struct {
	start int64
	data  []byte
}

func newFlatReader(src io.ReaderAt, size int64) *flatReader {
	return &flatReader{src: src, size: size, budget: 2 * size}
}

func (r *flatReader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

// read fills buf from a position.
func (r *flatReader) read(buf []byte, at int64) {
	if at < 0 || at > r.size-int64(len(buf)) {
		r.fail(errDamaged)
	}
	for rest := buf; len(rest) > 0 && r.err == nil; {
		n := copy(rest, r.page(at - at%pageSize)[at%pageSize:])
		rest, at = rest[n:], at+int64(n)
	}
	if r.err != nil {
		clear(buf)
	}
}

func (r *flatReader) page(start int64) []byte {
	i := 0
	for i < len(r.pages)-1 && (r.pages[i].data == nil || r.pages[i].start != start) {
		i++
	}
	p := r.pages[i]
	if p.data == nil || p.start != start {
		if p.start = start; p.data == nil {
			p.data = make([]byte, pageSize)
		}
		want := p.data[:min(pageSize, r.size-start)]
		if n, err := r.src.ReadAt(want, start); n < len(want) {
			r.fail(err)
		}
	}
	copy(r.pages[1:], r.pages[:i])
	r.pages[0] = p
	return p.data
}

// number reads an unsigned integer of width bytes, which must be aligned, as Rust's verifier demands.
func (r *flatReader) number(at int64, width int) uint64 {
	if at%int64(width) != 0 {
		r.fail(errDamaged)
	}
	var buf [8]byte
	r.read(buf[:width], at)
	return binary.LittleEndian.Uint64(buf[:])
}

// follow returns the position that the offset at a position points to.
func (r *flatReader) follow(at int64) int64 { return at + int64(r.number(at, wordSize)) }

// field returns the position of a table's field.
func (r *flatReader) field(table int64, slot int) int64 {
	vtable := table - int64(int32(r.number(table, wordSize)))
	entry := int64(4 + 2*slot)
	if entry+2 > int64(r.number(vtable, 2)) {
		return 0
	}
	if offset := r.number(vtable+entry, 2); offset != 0 {
		return table + int64(offset)
	}
	return 0
}

func (r *flatReader) scalar(table int64, slot, width int, ifAbsent uint64) uint64 {
	if at := r.field(table, slot); at != 0 {
		return r.number(at, width)
	}
	return ifAbsent
}

// table returns the position of a table that must be present.
func (r *flatReader) table(parent int64, slot int) int64 {
	at := r.field(parent, slot)
	if at == 0 {
		r.fail(errDamaged)
	}
	return r.follow(at)
}

// vector returns where a vector's elements start, and their number. An absent vector is empty.
func (r *flatReader) vector(table int64, slot, elementSize int) (start, count int64) {
	at := r.field(table, slot)
	if at == 0 {
		return 0, 0
	}
	at = r.follow(at)
	start, count = at+wordSize, int64(r.number(at, wordSize))
	size := count * int64(elementSize)
	if r.budget -= size; r.budget < 0 || start+size > r.size {
		r.fail(errDamaged)
	}
	if r.err != nil {
		return 0, 0
	}
	return start, count
}

// text reads a string, or a short vector of bytes.
func (r *flatReader) text(table int64, slot int) string {
	start, size := r.vector(table, slot, 1)
	if size > maxTextSize {
		r.fail(errDamaged)
		return ""
	}
	buf := make([]byte, size)
	r.read(buf, start)
	return string(buf)
}
