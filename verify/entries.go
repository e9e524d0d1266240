package verify

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// bindEntries gives each candidate the entries that prove it was logged. Every
// entry that claims to be from a trusted log must be true and belong to this
// bundle, even if others would do: no honest tool writes one that does not.
func (p *Publisher) bindEntries(b *manifest.Bundle, candidates []*candidate) error {
	for _, entry := range b.Entries() {
		proven, err := trustroot.Prove(p.logs, entry)
		if err != nil {
			return err
		}
		if proven == nil { // a log that is not trusted proves nothing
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

func bind(proven *trustroot.Proven, body *rekor.Body, b *manifest.Bundle, candidates []*candidate) error {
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
	stamped := trustroot.Stamped(publisher.roots.material(), c.signature.Bytes, c.signature.Timestamps)
	a = Attestation{Signer: c.Signer, Job: c.job, Timestamped: len(stamped) > 0}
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
		if err := cmp.Or(proven.CheckValidity(stamped, at), publisher.CheckWitnesses(proven.Checkpoint)); err != nil {
			shortfall = cmp.Or(shortfall, err)
		} else if !slices.ContainsFunc(entries, func(e LogEntry) bool { return pki.SameKey(e.proven.Log.Key, proven.Log.Key) }) {
			entries = append(entries, LogEntry{Log: proven.Log.Name(), Index: proven.Index, Time: proven.Time, proven: proven})
		}
	}
	switch {
	case len(entries) >= *publisher.rule.LogThreshold:
		return entries, nil
	case shortfall != nil:
		return nil, shortfall
	case len(entries) > 0:
		return nil, fault.Refuse("log-threshold", "the signature of %s must be in %d distinct trusted logs, and is in %d", c.Signer, *publisher.rule.LogThreshold, len(entries))
	}
	return nil, publisher.explainNoEntry(b, c)
}

func (p *Publisher) explainNoEntry(b *manifest.Bundle, c *candidate) error {
	for _, entry := range c.signature.Entries {
		if !slices.ContainsFunc(p.logs, func(log *rekor.Log) bool { return log.Claims(entry) }) {
			next := "add it to a trusted root of " + p.String()
			if p.Name() == "" {
				next = "give --trusted-root FILE with the trusted_root.json of its publisher, or --sigstore for Sigstore's public log"
			}
			return fault.Refuse("unknown-log", "the entry is from the unknown log %.120q (ID %.8x); if you trust that log, %s",
				rekorapi.OriginOf(entry), entry.GetLogId().GetKeyId(), next)
		}
	}
	if len(b.Entries()) > 0 {
		return fault.Refuse("no-log-entry", "the signature of %s has no log entry; the bundle's entries are for other signers", c.Signer)
	}
	if c.certificate != nil && len(c.signature.Timestamps) == 0 { // with no proven time, no flag admits it
		return fault.Refuse("no-log-entry", "the signature of %s has a certificate but no log entry; ask its publisher for a Sigstore bundle, "+
			"which slsa-github-generator writes from v2.1.0", c.Signer)
	}
	return fault.Refuse("no-log-entry", "the signature has no log entry; as a last resort, --insecure-allow-unlogged admits it")
}
