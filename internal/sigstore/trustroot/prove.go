package trustroot

import (
	"cmp"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/rekor"
)

// Proven is an entry that is in a trusted log.
type Proven struct {
	*rekor.Inclusion
	Entry *rekor.Entry
	// listings are the roots' records of that log, which may differ in validity.
	listings []*rekor.Log
}

// Prove checks entry's proof by the key of the log that it claims to be from.
// It returns nil and no error if that is none of the trusted logs.
func Prove(trusted []*rekor.Log, entry *rekor.Entry) (*Proven, error) {
	proven := &Proven{Entry: entry}
	var refusal error
	for _, log := range trusted {
		if !log.Claims(entry) {
			continue
		}
		inclusion, err := log.Prove(entry)
		if refusal = cmp.Or(refusal, err); err == nil {
			proven.Inclusion, proven.listings = inclusion, append(proven.listings, log)
		}
	}
	if proven.Inclusion == nil {
		return nil, refusal
	}
	return proven, nil
}

// CheckValidity checks that the log's key was in use when the entry was made, by
// the log's signed time or else the trusted timestamps. Where nothing proves
// when that was, the key must be in use now.
func (p *Proven) CheckValidity(stamped []time.Time, now time.Time) error {
	times, hint := stamped, ""
	if !p.Time.IsZero() {
		times = []time.Time{p.Time}
	} else if len(times) == 0 {
		times, hint = []time.Time{now}, "; the entry has no trusted timestamp to show that it is from another time"
	}
	for _, t := range times {
		if !slices.ContainsFunc(p.listings, func(log *rekor.Log) bool { return log.ValidAt(t) }) {
			return fault.Refuse("log-key-validity", "the trusted root says that the key of %s is not valid at %s%s", p.Log.Name(), printable.Time(t), hint)
		}
	}
	return nil
}
