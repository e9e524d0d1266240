package store

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/verify"
)

type bar struct {
	publisher int64
	state     State
	reason    string
	evidence  int64
}

func isRevocation(b bar) bool { return b.state == Revoked }

func (t *tx) bars(payload string, of func(publisher int64) bool) ([]bar, error) {
	bars, err := query(t, func(b *bar) []any { return []any{&b.publisher, &b.state, &b.reason, &b.evidence} },
		`SELECT publisher, state, reason, evidence FROM barred WHERE payload = $1`, payload)
	return slices.DeleteFunc(bars, func(b bar) bool { return !of(b.publisher) }), err
}

// barred returns the payload that an event bars, if any: a revoked one, or a
// replaced one that has no version to order it by.
func (e Event) barred() (payload string, b bar) {
	switch r := e.Record; {
	case e.Action == RevocationKept:
		return r.payload, bar{publisher: e.Evidence.publisherRow, state: Revoked, reason: strings.TrimPrefix(e.Cause, revocationCause)}
	case r.withdrawn == Replaced && r.versionKey == "" && r.payload != e.Evidence.Payload && e.Evidence.Insecure == "":
		return r.payload, bar{publisher: e.Evidence.publisherRow, state: Replaced}
	}
	return "", bar{}
}

// saveBar bars what an event bars.
func (t *tx) saveBar(e Event) error {
	payload, b := e.barred()
	if payload == "" {
		return nil
	}
	return t.exec(`INSERT INTO barred VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING`, payload, b.publisher, string(b.state), b.reason, e.Evidence.id)
}

func errRevoked(release *Evidence, reason string) error {
	return fault.Refuse("revoked", "the release %s was revoked: %s", release.Release(), printable.Line(reason))
}

// CheckRevoked refuses a release that the store knows one of its publishers to have revoked.
// It cannot tell of a revocation that never reached the store.
func (s *Store) CheckRevoked(ctx context.Context, v *verify.Verified) error {
	return s.read(ctx, func(t *tx) error {
		repositories, err := t.loadRepositories()
		if err != nil {
			return err
		}
		binds := func(row int64) bool {
			return v.Insecure() == verify.Unsigned || slices.ContainsFunc(v.Vouchers(), func(voucher verify.Voucher) bool { return t.publishers.same(voucher.Publisher)[row] })
		}
		release := &Evidence{ReleaseID: v.Release().ID, Version: v.Release().Version, Payload: v.Digest()}
		bars, err := t.bars(release.Payload, binds)
		if i := slices.IndexFunc(bars, isRevocation); i >= 0 {
			return errRevoked(release, bars[i].reason)
		}
		for _, r := range repositories {
			if binds(r.publisherRow) {
				err = cmp.Or(err, r.checkRevoked(release))
			}
		}
		return err
	})
}

const revocationCause = "revocation: "

// revoke bars a payload for good, whether or not the store has seen it, and withdraws its values.
func (im *importer) revoke(c claim) error {
	revocation := c.Selection.Source().Revocation()
	cause := revocationCause + revocation.Reason
	bars, err := im.bars(revocation.Revokes, func(publisher int64) bool { return publisher == c.evidence.publisherRow })
	if err != nil {
		return err
	}
	held, err := im.records(`WHERE payload = $1 AND withdrawn = ''`, revocation.Revokes)
	if err != nil {
		return err
	}
	held = slices.DeleteFunc(held, func(r Record) bool { return !c.owns(r) && r.Evidence.publisherRow != unsignedPublisher })
	kept, err := im.lastEvidence(c.evidence.Payload, c.evidence.publisherRow)
	if err != nil {
		return err
	}
	if kept != nil {
		if c.evidence, err = im.merged(kept, c); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(bars, isRevocation) && len(held) == 0 && c.evidence == kept {
		im.note(Unchanged, cause, c.evidence, Record{})
		return nil
	}

	if err := im.saveEvidence(c.evidence); err != nil {
		return err
	}
	im.note(RevocationKept, cause, c.evidence, Record{payload: revocation.Revokes})
	if err := im.saveBar(im.events[len(im.events)-1]); err != nil { // at once, for the changes that follow
		return err
	}
	for _, r := range held {
		event, err := im.withdraw(r, Revoked, cause, c.evidence)
		if err != nil {
			return err
		}
		im.events = append(im.events, event)
	}
	return nil
}

// A Revocation is one that the store holds.
type Revocation struct {
	// Revokes is the digest of the revoked payload, and Reason the publisher's words.
	Revokes, Reason string
	// Evidence is that of the revocation, and has the release that it names.
	Evidence *Evidence
}

// Revocations returns the signed revocations, in the order of their import.
// Those that only an index has listed are in [Repository.Revoked].
func (s *Store) Revocations(ctx context.Context) (revocations []Revocation, err error) {
	type row struct {
		Revocation
		evidence int64
	}
	err = s.read(ctx, func(t *tx) error {
		rows, err := query(t, func(r *row) []any { return []any{&r.Revokes, &r.Reason, &r.evidence} },
			`SELECT payload, reason, evidence FROM barred WHERE state = $1 ORDER BY evidence`, string(Revoked))
		revocations = make([]Revocation, len(rows))
		for i := 0; i < len(rows) && err == nil; i++ {
			revocations[i] = rows[i].Revocation
			revocations[i].Evidence, err = t.evidenceByID(rows[i].evidence)
		}
		return err
	})
	return revocations, err
}
