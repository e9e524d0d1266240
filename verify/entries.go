package verify

import (
	"bytes"
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigalg"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// A provenEntry is in a trusted log, and bound to a candidate.
type provenEntry struct {
	*rekor.Inclusion
	entry *rekor.Entry
	// listings are the trusted roots' records of that log, which may differ in validity.
	listings []*rekor.Log
}

// bindEntries gives each candidate the entries that prove it was logged. Every
// entry that claims to be from a trusted log must be true and belong to this
// bundle, even if others would do: no honest tool writes one that does not.
func (p *Publisher) bindEntries(b *manifest.Bundle, candidates []*candidate) error {
	for _, entry := range b.Entries() {
		proven, err := p.prove(entry)
		if err != nil {
			return err
		}
		if proven.Inclusion == nil {
			continue
		}
		body, err := rekor.ParseBody(entry.GetCanonicalizedBody())
		if err != nil {
			return fault.Refuse("entry-kind", "entry %d of %s: %v", proven.Index, proven.Log.Name(), err)
		}
		if !body.Covers(b.PayloadType, b.Payload) {
			return fault.Refuse("entry-payload", "entry %d of %s is for another payload", proven.Index, proven.Log.Name())
		}
		if err := bind(proven, body, b, candidates); err != nil {
			return err
		}
	}
	return nil
}

// prove checks an entry's proof. For a log that is not trusted it gives no Inclusion.
func (p *Publisher) prove(entry *rekor.Entry) (proven provenEntry, failure error) {
	for _, log := range p.logs {
		if !log.Claims(entry) {
			continue
		}
		inclusion, err := log.Prove(entry)
		if failure = cmp.Or(failure, err); err == nil {
			proven = provenEntry{inclusion, entry, append(proven.listings, log)}
		}
	}
	if proven.Inclusion != nil {
		return proven, nil
	}
	return proven, failure
}

func bind(proven provenEntry, body *rekor.Body, b *manifest.Bundle, candidates []*candidate) error {
	var bound, candidateKey, candidateSignature, cosigner bool
	for _, logged := range body.Signatures {
		for _, c := range candidates {
			sameKey, sameSignature := c.loggedWith(logged), bytes.Equal(logged.Bytes, c.signature.Bytes)
			if sameKey && sameSignature {
				c.entries, bound = append(c.entries, proven), true
			}
			candidateKey, candidateSignature = candidateKey || sameKey, candidateSignature || sameSignature
		}
		cosigner = cosigner || slices.ContainsFunc(b.Signatures, func(s *manifest.Signature) bool { return bytes.Equal(s.Bytes, logged.Bytes) })
	}
	switch {
	case bound, cosigner && !candidateKey && !candidateSignature:
		return nil
	case candidateKey:
		return fault.Refuse("entry-signature", "entry %d of %s is for another signature than the bundle's", proven.Index, proven.Log.Name())
	}
	return fault.Refuse("entry-key", "entry %d of %s is for another key than the one that signed", proven.Index, proven.Log.Name())
}

// attest decides whether one candidate counts.
func (p *Policy) attest(publisher *Publisher, b *manifest.Bundle, c *candidate, at time.Time, unlogged bool) (a Attestation, err error) {
	stamped := publisher.timestamps(c.signature)
	a = Attestation{Signer: c.Signer, Timestamped: len(stamped) > 0}
	if !unlogged {
		if a.Entries, err = p.countLogs(publisher, b, c, stamped, at); err != nil {
			return a, err
		}
	}
	if c.certificate != nil {
		times := stamped
		for _, entry := range a.Entries {
			if len(stamped) == 0 && !entry.Time.IsZero() { // a repeated release may reach a log long after it was stamped
				times = append(times, entry.Time)
			}
		}
		a.CertificateLogged, err = publisher.checkCertificate(c, times)
	}
	return a, err
}

// countLogs returns one of c's entries for each distinct log that counts.
func (p *Policy) countLogs(publisher *Publisher, b *manifest.Bundle, c *candidate, stamped []time.Time, at time.Time) ([]LogEntry, error) {
	var entries []LogEntry
	var shortfall error
	for _, proven := range c.entries {
		if err := cmp.Or(proven.checkValidity(stamped, at), p.CheckWitnesses(proven.Checkpoint)); err != nil {
			shortfall = cmp.Or(shortfall, err)
		} else if !slices.ContainsFunc(entries, func(e LogEntry) bool { return sigalg.Equal(e.inclusion.Log.Key, proven.Log.Key) }) {
			entries = append(entries, LogEntry{Log: proven.Log.Name(), Index: proven.Index, Time: proven.Time, inclusion: proven.Inclusion, entry: proven.entry})
		}
	}
	switch {
	case len(entries) >= publisher.logThreshold:
		return entries, nil
	case shortfall != nil:
		return nil, shortfall
	case len(entries) > 0:
		return nil, fault.Refuse("log-threshold", "the signature of %s must be in %d distinct trusted logs, and is in %d", c.Signer, publisher.logThreshold, len(entries))
	}
	return nil, publisher.explainNoEntry(b, c)
}

// checkValidity checks that the log's key was in use when the entry was made.
// Where nothing proves when that was, the key must be in use still.
func (e provenEntry) checkValidity(stamped []time.Time, at time.Time) error {
	times, hint := stamped, ""
	if !e.Time.IsZero() {
		times = []time.Time{e.Time}
	} else if len(times) == 0 {
		times, hint = []time.Time{at}, "; the entry has no trusted timestamp to show that it is from another time"
	}
	for _, t := range times {
		if !slices.ContainsFunc(e.listings, func(log *rekor.Log) bool { return log.ValidAt(t) }) {
			return fault.Refuse("log-key-validity", "the trusted root says that the key of %s is not valid at %s%s", e.Log.Name(), t.UTC().Format(time.RFC3339), hint)
		}
	}
	return nil
}

func (p *Publisher) explainNoEntry(b *manifest.Bundle, c *candidate) error {
	for _, entry := range c.signature.Entries {
		if !slices.ContainsFunc(p.logs, func(log *rekor.Log) bool { return log.Claims(entry) }) {
			origin, _, _ := strings.Cut(entry.GetInclusionProof().GetCheckpoint().GetEnvelope(), "\n")
			return fault.Refuse("unknown-log", "the entry is from the unknown log %.120q (ID %.8x); if you trust that log, add it to a trusted root of %s",
				origin, entry.GetLogId().GetKeyId(), p)
		}
	}
	if len(b.Entries()) > 0 {
		return fault.Refuse("no-log-entry", "the signature of %s has no log entry; the bundle's entries are for other signers", c.Signer)
	}
	return fault.Refuse("no-log-entry", "the signature has no log entry; as a last resort, --insecure-allow-unlogged admits it")
}
