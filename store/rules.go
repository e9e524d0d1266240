package store

import (
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/manifest"
)

const rollbackHint = "--allow-rollback admits it"

// check refuses a release that was revoked, conflicts with one held, or goes back.
func (im *importer) check(c claim) error {
	bars, err := im.bars(c.evidence.Payload, c.binds)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(bars, isRevocation); i >= 0 {
		return fault.Refuse("revoked", "the release %s was revoked: %s", c.evidence.Release(), bars[i].reason)
	}
	if c.evidence.Version != "" {
		return im.checkVersion(c)
	}
	if len(bars) == 0 || im.options.AllowRollback {
		return nil
	}
	// A refresh of one name leaves the payload's other names, and those may be renewed.
	names, _ := groupByName(c.Selection.Values())
	for _, name := range names {
		held, err := im.records(`WHERE payload = $1 AND name = $2`, c.evidence.Payload, name)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(held, func(r Record) bool {
			_, justReplaced := im.replaced[r.id]
			return c.owns(r) && (r.withdrawn == "" || justReplaced)
		}) {
			return fault.Refuse("rollback", "a refresh has replaced the release %s, so importing it again is a rollback; %s", c.evidence.Release(), rollbackHint)
		}
	}
	return nil
}

type orderedClaim struct {
	evidence *Evidence
	refresh  bool
}

func (im *importer) checkVersion(c claim) error {
	id, version := c.evidence.ReleaseID, c.evidence.Version
	this := orderedClaim{c.evidence, c.Refresh}
	if im.ordered[id] == this { // a list names one release many times
		return nil
	}
	where, args := `WHERE release_id = $1 AND withdrawn = '' AND version_key = $2`, []any{id, versionKey(version)}
	if c.Refresh {
		where, args = `WHERE release_id = $1 AND withdrawn = ''`, args[:1]
	}
	held, err := im.records(where, args...)
	if err != nil {
		return err
	}
	for _, r := range held {
		if r.Evidence.Insecure != "" || r.payload == c.evidence.Payload || !c.owns(r) {
			continue
		}
		switch order := manifest.CompareVersions(version, r.Evidence.Version); {
		case order == 0:
			return fault.Refuse("conflict", "the store holds %s with other content (%.19s), which is a conflict; its publisher must use a new version, or revoke that one",
				r.Evidence.Release(), r.payload)
		case order < 0 && !im.options.AllowRollback:
			return fault.Refuse("rollback", "the store holds %s, so a refresh to %s is a rollback; %s", r.Evidence.Release(), version, rollbackHint)
		}
	}

	floors, err := im.floors(id, c.binds)
	if err != nil {
		return err
	}
	for _, f := range floors {
		if manifest.CompareVersions(version, f.version) < 0 && !im.options.AllowRollback {
			return fault.Refuse("rollback", "a refresh set the floor of %s at %s, so %s is a rollback; %s", id, f.version, version, rollbackHint)
		}
	}
	im.ordered[id] = this
	return nil
}

type floor struct {
	publisher int64
	version   string
}

func (t *tx) floors(releaseID string, of func(publisher int64) bool) ([]floor, error) {
	floors, err := query(t, func(f *floor) []any { return []any{&f.publisher, &f.version} },
		`SELECT publisher, version FROM floors WHERE release_id = $1`, releaseID)
	return slices.DeleteFunc(floors, func(f floor) bool { return !of(f.publisher) }), err
}

// setFloor makes a refreshed version the publisher's one floor, also after a rollback.
func (im *importer) setFloor(c claim) error {
	e := c.evidence
	if e.Version == "" || e.Insecure != "" {
		return nil
	}
	floors, err := im.floors(e.ReleaseID, c.binds)
	if err != nil || len(floors) == 1 && floors[0].version == e.Version {
		return err
	}
	for _, f := range floors {
		if err := im.exec(`DELETE FROM floors WHERE release_id = $1 AND publisher = $2`, e.ReleaseID, f.publisher); err != nil {
			return err
		}
	}
	if err := im.keepEvidence(c); err != nil {
		return err
	}
	im.note(FloorSet, c.cause(), e, Record{})
	return im.exec(`INSERT INTO floors VALUES ($1, $2, $3)`, e.ReleaseID, e.publisherID, e.Version)
}

type bar struct {
	publisher int64
	state     State
	reason    string
}

func isRevocation(b bar) bool { return b.state == Revoked }

func (t *tx) bars(payload string, of func(publisher int64) bool) ([]bar, error) {
	bars, err := query(t, func(b *bar) []any { return []any{&b.publisher, &b.state, &b.reason} },
		`SELECT publisher, state, reason FROM barred WHERE payload = $1`, payload)
	return slices.DeleteFunc(bars, func(b bar) bool { return !of(b.publisher) }), err
}

func (t *tx) bar(payload string, state State, reason string, by *Evidence) error {
	return t.exec(`INSERT INTO barred VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING`, payload, by.publisherID, string(state), reason, by.id)
}

// revoke bars a payload for good, whether or not the store has seen it, and withdraws its values.
func (im *importer) revoke(c claim) error {
	revocation := c.Selection.Source().Revocation()
	cause := "revocation: " + revocation.Reason
	bars, err := im.bars(revocation.Revokes, c.binds)
	if err != nil {
		return err
	}
	held, err := im.records(`WHERE payload = $1 AND withdrawn = ''`, revocation.Revokes)
	if err != nil {
		return err
	}
	held = slices.DeleteFunc(held, func(r Record) bool { return !c.owns(r) && r.Evidence.publisherID != unsignedPublisher })
	if slices.ContainsFunc(bars, isRevocation) && len(held) == 0 {
		im.note(Unchanged, cause, c.evidence, Record{})
		return nil
	}

	if err := im.keepEvidence(c); err != nil {
		return err
	}
	im.note(RevocationKept, cause, c.evidence, Record{})
	for _, r := range held {
		event, err := im.withdraw(r, Revoked, cause, c.evidence)
		if err != nil {
			return err
		}
		im.events = append(im.events, event)
	}
	return im.bar(revocation.Revokes, Revoked, revocation.Reason, c.evidence)
}
