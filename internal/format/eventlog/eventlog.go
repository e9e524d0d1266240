// Package eventlog reads the event log of a TDX guest (the data area of the ACPI
// CCEL table, in the TCG crypto-agile format) and replays it into the four RTMRs.
//
// A log proves nothing until its replay equals the registers of a verified quote.
// Even then only the digests are proven: no register covers an event's type or data.
package eventlog

import (
	"bytes"
	"crypto/sha512"
	"encoding/binary"
	"errors"
	"fmt"
)

// Limits on a log. Firmware reserves well under 1 MiB for it.
const (
	MaxSize       = 32 << 20
	maxEvents     = 100_000
	maxAlgorithms = 16
)

const (
	algSHA384 = 0x000c
	signature = "Spec ID Event03\x00"
)

// A Digest is a SHA-384 hash or the content of a register.
type Digest = [sha512.Size384]byte

// A Log is a parsed log and its replay.
type Log struct {
	Events []Event // without the header event
	RTMR   [4]Digest
}

// An Event is one entry of a log.
type Event struct {
	Index  uint32 // 0 for MRTD, 1 to 4 for RTMR 0 to 3
	Type   Type
	Digest Digest
	Data   []byte // part of the bytes given to Parse
}

// RTMR returns the number of the register that the event extends, if it extends one.
func (e Event) RTMR() (n int, ok bool) {
	return int(e.Index) - 1, e.Index > 0 && e.Type != NoAction
}

// Parse reads a log, which may be padded with 0xff or zero bytes, and replays it.
func Parse(data []byte) (*Log, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the event log is larger than %d MiB", MaxSize>>20)
	}
	r := &reader{rest: data}
	digestSizes, err := parseHeader(r)
	if err != nil {
		return nil, err
	}
	log := &Log{}
	for !isPadding(r.rest) {
		if len(log.Events) == maxEvents {
			return nil, fmt.Errorf("the event log has more than %d events", maxEvents)
		}
		offset := len(data) - len(r.rest)
		event, err := parseEvent(r, digestSizes)
		if err != nil {
			return nil, fmt.Errorf("event %d, at byte %d, %w", len(log.Events)+1, offset, err)
		}
		log.Events = append(log.Events, event)
		if n, ok := event.RTMR(); ok {
			log.RTMR[n] = sha512.Sum384(append(log.RTMR[n][:], event.Digest[:]...))
		}
	}
	return log, nil
}

func isPadding(rest []byte) bool {
	return bytes.HasPrefix(rest, []byte{0xff, 0xff, 0xff, 0xff}) ||
		len(bytes.TrimLeft(rest, "\xff")) == 0 || len(bytes.TrimLeft(rest, "\x00")) == 0
}

// parseHeader returns the digest size of each algorithm that the log uses.
func parseHeader(r *reader) (map[uint16]uint32, error) {
	r.u32() // the index, on which firmwares disagree
	eventType := Type(r.u32())
	r.bytes(20) // an unused SHA-1 digest
	spec := &reader{rest: r.bytes(r.u32())}
	if eventType != NoAction || string(spec.bytes(uint32(len(signature)))) != signature {
		return nil, errors.New(`not an event log: it does not start with a "Spec ID Event03" header`)
	}
	spec.bytes(8) // platform class and version
	count := spec.u32()
	if count > maxAlgorithms {
		return nil, fmt.Errorf("the event log's header lists more than %d algorithms", maxAlgorithms)
	}
	sizes := map[uint16]uint32{}
	for range count {
		algorithm := spec.u16()
		sizes[algorithm] = uint32(spec.u16())
	}
	switch {
	case spec.short:
		return nil, errors.New("the event log's header is cut off")
	case sizes[algSHA384] != sha512.Size384:
		return nil, errors.New("the event log has no SHA-384 digests, so it is not that of a TDX guest")
	}
	return sizes, nil
}

func parseEvent(r *reader, digestSizes map[uint16]uint32) (Event, error) {
	event := Event{Index: r.u32(), Type: Type(r.u32())}
	seen := map[uint16]bool{}
	for range r.u32() {
		algorithm := r.u16()
		size, listed := digestSizes[algorithm]
		digest := r.bytes(size)
		switch {
		case r.short:
			return event, errors.New("is cut off")
		case !listed:
			return event, fmt.Errorf("uses algorithm %#04x, which the header does not list", algorithm)
		case seen[algorithm]:
			return event, fmt.Errorf("has two digests of algorithm %#04x", algorithm)
		case algorithm == algSHA384:
			event.Digest = Digest(digest)
		}
		seen[algorithm] = true
	}
	event.Data = r.bytes(r.u32())
	switch {
	case r.short:
		return event, errors.New("is cut off")
	case event.Index > 4:
		return event, fmt.Errorf("has register index %d, but TDX has only 0 to 4; this may be a TPM's log", event.Index)
	case !seen[algSHA384] && event.Type != NoAction:
		return event, errors.New("has no SHA-384 digest")
	}
	return event, nil
}

// A reader takes little-endian fields off a slice. Past the end it gives zeros and sets short.
type reader struct {
	rest  []byte
	short bool
}

func (r *reader) bytes(n uint32) []byte {
	if uint64(n) > uint64(len(r.rest)) {
		r.rest, r.short = nil, true
		return nil
	}
	field := r.rest[:n:n]
	r.rest = r.rest[n:]
	return field
}

func (r *reader) u16() uint16 {
	if field := r.bytes(2); field != nil {
		return binary.LittleEndian.Uint16(field)
	}
	return 0
}

func (r *reader) u32() uint32 {
	if field := r.bytes(4); field != nil {
		return binary.LittleEndian.Uint32(field)
	}
	return 0
}
