package store

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// merged returns the evidence to keep when a payload comes again: kept itself if the
// claim brings nothing new, or else evidence with the signatures and entries of both.
// That includes those which do not count today, as they will after a change of key or log.
func (im *importer) merged(kept *Evidence, c claim) (*Evidence, error) {
	key := [2]*Evidence{kept, c.evidence}
	if e := im.merges[key]; e != nil || kept == c.evidence || c.publisher == nil {
		return cmp.Or(e, kept), nil
	}
	content, err := im.bundle(kept.Bundle)
	if err != nil {
		return nil, err
	}
	e := c.joinedTo(kept, content, im.now)
	if e == nil && c.evidence.addsTo(kept) {
		e = c.evidence
	}
	im.merges[key] = cmp.Or(e, kept)
	return im.merges[key], nil
}

// joinedTo returns nil if the claim adds nothing to the stored bundle, or if the two
// make no bundle that verifies, as when together they pass a limit.
func (c claim) joinedTo(kept *Evidence, content []byte, now time.Time) *Evidence {
	source := c.Selection.Source()
	joined, err := manifest.ParseBundle(content)
	if err != nil || digestOf(content) != kept.Bundle || !bytes.Equal(joined.Payload, source.Bundle().Payload) {
		return nil
	}
	// A signer who merely signs again would in time fill the bundle.
	before, repeats := material(joined), !c.evidence.addsTo(kept) && c.evidence.countsAll(source.Bundle())
	for _, signature := range source.Bundle().Signatures {
		if repeats && !slices.ContainsFunc(joined.Signatures, func(s *manifest.Signature) bool { return bytes.Equal(s.Bytes, signature.Bytes) }) {
			continue
		}
		if joined.Add(signature) != nil {
			return nil
		}
	}
	if material(joined) == before && !c.evidence.addsTo(kept) {
		return nil
	}
	if file, err := joined.Marshal(); err != nil || len(file) > input.MaxSize {
		return nil
	}
	verified, err := source.Policy().Verify(joined, verify.Options{At: now, InsecureAllowUnlogged: source.Insecure() == verify.Unlogged})
	if err != nil {
		return nil
	}
	for _, voucher := range verified.Vouchers() {
		if voucher.Publisher == c.publisher {
			e := *c.evidence
			e.Signers, e.unsaved = voucher.Signers, joined
			return &e
		}
	}
	return nil
}

// material counts a bundle's signatures, entries and timestamps.
func material(b *manifest.Bundle) (count int) {
	for _, s := range b.Signatures {
		count += 1 + len(s.Entries) + len(s.Timestamps)
	}
	return count
}

// countsAll reports whether e shows every signature and entry of its bundle.
func (e *Evidence) countsAll(b *manifest.Bundle) bool {
	entries := 0
	for _, signer := range e.Signers {
		entries += len(signer.Entries)
	}
	return len(e.Signers) == len(b.Signatures) && entries == len(b.Entries())
}

// addsTo reports whether e shows a signer, or a signer in a log, that old does not.
func (e *Evidence) addsTo(old *Evidence) bool {
	for _, signer := range e.Signers {
		i := slices.IndexFunc(old.Signers, func(a verify.Attestation) bool { return a.Signer == signer.Signer })
		if i < 0 {
			return true
		}
		for _, entry := range signer.Entries {
			if !slices.ContainsFunc(old.Signers[i].Entries, func(have verify.LogEntry) bool { return have.Log == entry.Log }) {
				return true
			}
		}
	}
	return false
}
