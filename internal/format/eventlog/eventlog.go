// Package eventlog reads and replays the TCG event logs of a TDX guest (the data
// area of the ACPI CCEL table) and of a TPM.
//
// A log proves nothing until its replay equals the registers of a verified quote.
// Even then only the digests are proven: no register covers an event's type or data.
package eventlog

import (
	"bytes"
	"crypto"
	"crypto/sha512"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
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

// hashes has the TCG's numbers for the algorithms whose digests are kept.
var hashes = map[uint16]crypto.Hash{0x0004: crypto.SHA1, 0x000b: crypto.SHA256, algSHA384: crypto.SHA384, 0x000d: crypto.SHA512}

var (
	errTooLarge = fmt.Errorf("the event log is larger than %d MiB", MaxSize>>20)
	errNoHeader = errors.New(`not an event log: it does not start with a "Spec ID Event03" header`)
	errCutOff   = errors.New("is cut off")
)

// A Digest is a SHA-384 hash or the content of a register.
type Digest = [sha512.Size384]byte

// A Log is a TDX guest's parsed log and its replay.
type Log struct {
	Events []Event // without the header event
	RTMR   [4]Digest
}

// An Event is one entry of a log.
type Event struct {
	Index  uint32 // a PCR; for TDX, 0 is MRTD and 1 to 4 are RTMR 0 to 3
	Type   Type
	Digest Digest // of SHA-384, which is all that TDX uses
	Data   []byte // part of the bytes given to Parse

	sums []sum
}

type sum struct {
	hash  crypto.Hash
	value []byte
}

// Sum returns the event's digest for a bank, or nil if it has none.
func (e Event) Sum(bank crypto.Hash) []byte {
	for _, s := range e.sums {
		if s.hash == bank {
			return s.value
		}
	}
	if bank == crypto.SHA384 && e.Digest != (Digest{}) {
		return e.Digest[:]
	}
	return nil
}

// RTMR returns the number of the register that the event extends, if it extends one.
func (e Event) RTMR() (n int, ok bool) {
	return int(e.Index) - 1, e.Index > 0 && e.Type != NoAction
}

// Parse reads a TDX guest's log, which may be padded with 0xff or zero bytes, and replays it.
func Parse(data []byte) (*Log, error) {
	if len(data) > MaxSize {
		return nil, errTooLarge
	}
	r := &reader{rest: data}
	digestSizes, err := parseHeader(r)
	if err != nil {
		return nil, err
	}
	if digestSizes[algSHA384] == 0 {
		return nil, errors.New("the event log has no SHA-384 digests, so it is not that of a TDX guest")
	}
	log := &Log{}
	log.Events, err = parseEvents(r, len(data), func() (Event, error) {
		event, err := parseEvent(r, digestSizes)
		switch {
		case err != nil:
			return event, err
		case event.Index > 4:
			return event, fmt.Errorf("has register index %d, but TDX has only 0 to 4; this may be a TPM's log", event.Index)
		case event.Sum(crypto.SHA384) == nil && event.Type != NoAction:
			return event, errors.New("has no SHA-384 digest")
		}
		return event, nil
	})
	if err != nil {
		return nil, err
	}
	for _, event := range log.Events {
		if n, ok := event.RTMR(); ok {
			log.RTMR[n] = sha512.Sum384(append(log.RTMR[n][:], event.Digest[:]...))
		}
	}
	return log, nil
}

// parseEvents calls next until only padding is left of a log of the given size.
func parseEvents(r *reader, size int, next func() (Event, error)) ([]Event, error) {
	var events []Event
	for !isPadding(r.rest) {
		if len(events) == maxEvents {
			return nil, fmt.Errorf("the event log has more than %d events", maxEvents)
		}
		offset := size - len(r.rest)
		event, err := next()
		if err != nil {
			return nil, fmt.Errorf("event %d, at byte %d, %w", len(events)+1, offset, err)
		}
		events = append(events, event)
	}
	return events, nil
}

func isPadding(rest []byte) bool {
	return bytes.HasPrefix(rest, []byte{0xff, 0xff, 0xff, 0xff}) ||
		len(bytes.TrimLeft(rest, "\xff")) == 0 || len(bytes.TrimLeft(rest, "\x00")) == 0
}

// parseHeader returns the digest size of each algorithm that the log uses.
func parseHeader(r *reader) (map[uint16]uint32, error) {
	isTable := bytes.HasPrefix(r.rest, []byte("CCEL"))
	r.u32() // the index, on which firmwares disagree
	eventType := Type(r.u32())
	r.bytes(20) // an unused SHA-1 digest
	spec := &reader{rest: r.bytes(r.u32())}
	if eventType != NoAction || string(spec.bytes(uint32(len(signature)))) != signature {
		if isTable {
			return nil, errors.New("this is the ACPI table CCEL, which only points to the event log; give /sys/firmware/acpi/tables/data/CCEL")
		}
		return nil, errNoHeader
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
		if hash := hashes[algorithm]; hash != 0 && !spec.short && int(sizes[algorithm]) != hash.Size() {
			return nil, fmt.Errorf("the event log has no %v digests: its header gives them %d bytes", hash, sizes[algorithm])
		}
	}
	if spec.short {
		return nil, errors.New("the event log's header is cut off")
	}
	return sizes, nil
}

func parseEvent(r *reader, digestSizes map[uint16]uint32) (Event, error) {
	event := Event{Index: r.u32(), Type: Type(r.u32())}
	var seen []uint16
	for range r.u32() {
		algorithm := r.u16()
		size, listed := digestSizes[algorithm]
		digest := r.bytes(size)
		switch {
		case r.short:
			return event, errCutOff
		case !listed:
			return event, fmt.Errorf("uses algorithm %#04x, which the header does not list", algorithm)
		case slices.Contains(seen, algorithm):
			return event, fmt.Errorf("has two digests of algorithm %#04x", algorithm)
		case algorithm == algSHA384:
			event.Digest = Digest(digest)
		}
		if hash := hashes[algorithm]; hash != 0 {
			event.sums = append(event.sums, sum{hash, digest})
		}
		seen = append(seen, algorithm)
	}
	if event.Data = r.bytes(r.u32()); r.short {
		return event, errCutOff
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
