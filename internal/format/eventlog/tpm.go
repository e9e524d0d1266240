package eventlog

import (
	"bytes"
	"crypto"
	_ "crypto/sha1" //nolint:gosec // TPMs still have a bank of it.
	_ "crypto/sha256"
	"errors"
	"fmt"
)

// NumPCRs is how many registers a bank of a PC's TPM has.
const NumPCRs = 24

// startupLocality begins the event that says from which locality the TPM was started.
const startupLocality = "StartupLocality\x00"

// ParseTPM reads a TPM's log, such as Linux's binary_bios_measurements, in the
// crypto-agile format or in the older one that has only SHA-1.
func ParseTPM(data []byte) ([]Event, error) {
	if len(data) > MaxSize {
		return nil, errTooLarge
	}
	r := &reader{rest: data}
	sizes, err := parseHeader(r)
	next := func() (Event, error) { return parseEvent(r, sizes) }
	if errors.Is(err, errNoHeader) && !isPadding(data) {
		r, err = &reader{rest: data}, nil
		next = func() (Event, error) { return parseSHA1Event(r) }
	}
	if err != nil {
		return nil, err
	}
	return parseEvents(r, len(data), func() (Event, error) {
		event, err := next()
		if err == nil && event.Index >= NumPCRs && event.Type != NoAction {
			err = fmt.Errorf("is for PCR %d, but a TPM has only 0 to %d", event.Index, NumPCRs-1)
		}
		return event, err
	})
}

func parseSHA1Event(r *reader) (Event, error) {
	event := Event{Index: r.u32(), Type: Type(r.u32()), sums: []sum{{crypto.SHA1, r.bytes(20)}}}
	if event.Data = r.bytes(r.u32()); r.short {
		return event, errCutOff
	}
	return event, nil
}

// ReplayTPM returns the value of each PCR that the events extend in one bank.
func ReplayTPM(events []Event, bank crypto.Hash) map[int][]byte {
	pcrs := map[int][]byte{}
	var locality byte
	for _, event := range events {
		n, digest := int(event.Index), event.Sum(bank)
		if event.Type == NoAction {
			if rest, ok := bytes.CutPrefix(event.Data, []byte(startupLocality)); ok && n == 0 && len(rest) == 1 {
				locality = rest[0]
			}
			continue
		}
		if digest == nil {
			continue
		}
		if pcrs[n] == nil {
			if pcrs[n] = make([]byte, bank.Size()); n == 0 {
				pcrs[0][bank.Size()-1] = locality
			}
		}
		hash := bank.New()
		_, _ = hash.Write(append(pcrs[n], digest...))
		pcrs[n] = hash.Sum(nil)
	}
	return pcrs
}
