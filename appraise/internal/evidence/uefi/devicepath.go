package uefi

import (
	"encoding/binary"
	"fmt"
)

const (
	nodeHeaderSize = 4
	maxNodes       = 64
)

// Types and subtypes of device path nodes, from the UEFI specification.
const (
	nodePCI       = 0x0101
	nodeACPI      = 0x0201
	nodeUSB       = 0x0305
	nodeHardDrive = 0x0401
	nodeVendor    = 0x0403
	nodeFile      = 0x0404
)

// imagePath returns the device path in a UEFI_IMAGE_LOAD_EVENT, node by node
// and without the end marker. It returns nil if there is none or it is damaged.
func imagePath(data []byte) []any {
	const start = 32 // after the image's address, size and link address, and the path's length
	if len(data) < start {
		return nil
	}
	length := binary.LittleEndian.Uint64(data[start-8:])
	if length < nodeHeaderSize || length > uint64(len(data)-start) {
		return nil
	}
	var nodes []any
	for path := data[start:][:length-nodeHeaderSize]; len(path) > 0; {
		if len(path) < nodeHeaderSize || len(nodes) == maxNodes {
			return nil
		}
		size := int(binary.LittleEndian.Uint16(path[2:]))
		if size < nodeHeaderSize || size > len(path) {
			return nil
		}
		nodes = append(nodes, nodeText(binary.BigEndian.Uint16(path), path[nodeHeaderSize:size]))
		path = path[size:]
	}
	return nodes
}

func nodeText(kind uint16, data []byte) string {
	le := binary.LittleEndian
	switch {
	case kind == nodePCI && len(data) >= 2:
		return fmt.Sprintf("Pci(%d,%d)", data[0], data[1])
	case kind == nodeUSB && len(data) >= 2:
		return fmt.Sprintf("USB(%d,%d)", data[0], data[1])
	case kind == nodeACPI && len(data) >= 8:
		letters := le.Uint16(data) // three of five bits each
		return fmt.Sprintf("ACPI(%c%c%c%04X,%d)", '@'+letters>>10&31, '@'+letters>>5&31, '@'+letters&31, le.Uint16(data[2:]), le.Uint32(data[4:]))
	case kind == nodeHardDrive && len(data) >= 38 && (data[36] == 1 || data[36] == 2):
		return partitionText(data)
	case kind == nodeVendor && len(data) >= 16:
		return fmt.Sprintf("VenMedia(%s,%x)", guidText(data), data[16:])
	case kind == nodeFile && len(data) >= 2 && len(data)%2 == 0:
		return "File(" + fromUTF16(data[:len(data)-2]) + ")"
	}
	return fmt.Sprintf("Path(%d,%d,%x)", kind>>8, kind&0xff, data)
}

func partitionText(data []byte) string {
	le := binary.LittleEndian
	partition, table, extent := le.Uint32(data), "GPT,"+guidText(data[20:]), ""
	if data[36] == 1 {
		table = fmt.Sprintf("MBR,0x%08x", le.Uint32(data[20:]))
	}
	if partition != 0 {
		extent = fmt.Sprintf(",%#x,%#x", le.Uint64(data[4:]), le.Uint64(data[12:]))
	}
	return fmt.Sprintf("HD(%d,%s%s)", partition, table, extent)
}

func guidText(b []byte) string {
	le := binary.LittleEndian
	return fmt.Sprintf("%08X-%04X-%04X-%X-%X", le.Uint32(b), le.Uint16(b[4:]), le.Uint16(b[6:]), b[8:10], b[10:16])
}
