package nvidia

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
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

// The items of NVIDIA's opaque data that become claims.
const (
	vbiosVersionItem = 6
	firmwareIDItem   = 20
)

var textItems = map[int]string{3: "driver_version", 15: "chip_sku", 16: "chip_sku_mod", 17: "project", 18: "project_sku"}

var errMalformed = errors.New("the GPU's report is not an SPDM 1.1 measurement exchange")

type report struct {
	nonce        []byte
	measurements map[string]any // by index, in hex
	config       map[string]any
}

func parseReport(signed []byte) (*report, error) {
	in := cursor{data: signed}
	request, header := in.take(requestSize), in.take(5)
	blocks := cursor{data: in.take(in.number(3))}
	in.take(nonceSize) // the device's own
	items := cursor{data: in.take(in.number(2))}
	if !in.finished() || request[0] != spdmVersion || request[1] != getMeasurements || header[0] != spdmVersion || header[1] != measurementsCode {
		return nil, errMalformed
	}

	r := &report{nonce: request[4 : 4+nonceSize], measurements: map[string]any{}, config: map[string]any{"fwid": ""}}
	for range header[4] {
		index := blocks.number(1)
		blocks.take(1) // the specification, which is DMTF's
		block := cursor{data: blocks.take(blocks.number(2))}
		block.take(1) // the type of the value
		r.measurements[strconv.Itoa(index)] = hex.EncodeToString(block.take(block.number(2)))
		blocks.short = blocks.short || block.short
	}
	for len(items.data) > 0 && !items.short {
		item := items.number(2)
		switch value := items.take(items.number(2)); {
		case textItems[item] != "":
			r.config[textItems[item]] = strings.ToValidUTF8(strings.TrimRight(string(value), "\x00"), "\ufffd")
		case item == firmwareIDItem:
			r.config["fwid"] = hex.EncodeToString(value)
		case item == vbiosVersionItem && len(value) == 8:
			r.config["vbios_version"] = fmt.Sprintf("%02x.%02x.%02x.%02x.%02x", value[3], value[2], value[1], value[0], value[4])
		}
	}
	if !blocks.finished() || !items.finished() {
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
