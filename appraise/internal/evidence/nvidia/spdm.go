package nvidia

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"strings"
)

// A report is an SPDM 1.1 GET_MEASUREMENTS request, its response, and a signature over both.
const (
	requestSize   = 37
	signatureSize = 96

	spdmVersion      = 0x11
	getMeasurements  = 0xe0
	measurementsCode = 0x60
)

// The items of NVIDIA's opaque data that are read.
const (
	driverVersionItem = 3
	vbiosVersionItem  = 6
	decoderItem       = 11
	chipSKUItem       = 15
	chipSKUModItem    = 16
	projectItem       = 17
	projectSKUItem    = 18
	firmwareIDItem    = 20
	chipItem          = 35
)

var textItems = map[int]string{
	driverVersionItem: "driver_version", chipSKUItem: "chip_sku", chipSKUModItem: "chip_sku_mod", projectItem: "project", projectSKUItem: "project_sku",
}

var errMalformed = errors.New("the device's report is cut short, or is not an SPDM 1.1 measurement exchange")

type report struct {
	nonce  []byte
	blocks map[int]string // in hex
	items  map[int][]byte
}

// text returns an item without the NULs that pad it.
func (r *report) text(item int) string {
	return strings.ToValidUTF8(strings.TrimRight(string(r.items[item]), "\x00"), "\ufffd")
}

// sections reads what is signed.
func sections(in *cursor) (request, header []byte, blocks, items cursor) {
	request, header = in.take(requestSize), in.take(5)
	blocks = cursor{data: in.take(in.number(3))}
	in.take(nonceSize) // the device's own
	return request, header, blocks, cursor{data: in.take(in.number(2))}
}

// splitReport finds the signature by the lengths before it, as some drivers return more bytes after it.
func splitReport(data []byte) (signed, signature, rest []byte, err error) {
	in := cursor{data: data}
	sections(&in)
	signed = data[:len(data)-len(in.data)]
	if signature = in.take(signatureSize); in.short {
		return nil, nil, nil, errMalformed
	}
	return signed, signature, in.data, nil
}

func parseReport(signed []byte) (*report, error) {
	in := cursor{data: signed}
	request, header, blocks, items := sections(&in)
	if !in.finished() || request[0] != spdmVersion || request[1] != getMeasurements || header[0] != spdmVersion || header[1] != measurementsCode {
		return nil, errMalformed
	}

	r := &report{nonce: request[4 : 4+nonceSize], blocks: map[int]string{}, items: map[int][]byte{}}
	for range header[4] {
		index := blocks.number(1)
		blocks.take(1) // the specification, which is DMTF's
		block := cursor{data: blocks.take(blocks.number(2))}
		block.take(1) // the type of the value
		r.blocks[index] = hex.EncodeToString(block.take(block.number(2)))
		blocks.short = blocks.short || block.short
	}
	for len(items.data) > 0 && !items.short {
		item := items.number(2)
		r.items[item] = items.take(items.number(2))
	}
	if !blocks.finished() || !items.finished() || len(r.blocks) != int(header[4]) {
		return nil, errMalformed
	}
	return r, nil
}

// A cursor reads little-endian data, and remembers having run out.
type cursor struct {
	data  []byte
	short bool
}

func (c *cursor) take(n int) []byte {
	if n > len(c.data) {
		c.short = true
		return nil
	}
	taken := c.data[:n]
	c.data = c.data[n:]
	return taken
}

func (c *cursor) number(size int) int {
	var padded [4]byte
	copy(padded[:], c.take(size))
	return int(binary.LittleEndian.Uint32(padded[:]))
}

func (c *cursor) finished() bool { return !c.short && len(c.data) == 0 }
