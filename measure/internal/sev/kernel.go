package sev

import (
	"crypto/sha256"

	"github.com/rvctl/rvctl/measure/internal/firmware"
)

var (
	tableGUID       = firmware.MustGUID("9438d606-4f22-4cc9-b479-a793d411fd21")
	commandLineGUID = firmware.MustGUID("97d02dd8-bd20-4c94-aa78-e7714d36ab2a")
	initrdGUID      = firmware.MustGUID("44baf731-3a2f-4bd7-9af1-41e29169781d")
	kernelGUID      = firmware.MustGUID("4de79437-abd2-427f-b835-d5b172d2045b")
)

// HashTable returns the table by which firmware checks a directly booted kernel,
// given the SHA-256 of the kernel and of the initrd.
func HashTable(kernel, initrd []byte, commandLine string) []byte {
	const (
		entrySize = 16 + 2 + sha256.Size
		tableSize = 16 + 2 + 3*entrySize
		padding   = 8 // to a multiple of 16
	)
	table := le.AppendUint16(append([]byte{}, tableGUID[:]...), tableSize)
	add := func(guid firmware.GUID, digest []byte) {
		table = append(le.AppendUint16(append(table, guid[:]...), entrySize), digest...)
	}
	line := sha256.Sum256([]byte(commandLine + "\x00"))
	add(commandLineGUID, line[:])
	add(initrdGUID, initrd)
	add(kernelGUID, kernel)
	return append(table, make([]byte, padding)...)
}
