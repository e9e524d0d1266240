package store

import (
	"cmp"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/verify"
)

const rollbackHint = "--allow-rollback admits it"

// check refuses a release that was revoked, conflicts with one held, or goes back.
func (im *importer) check(c claim) error {
	bars, err := im.bars(c.evidence.Payload, c.binds)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(bars, isRevocation); i >= 0 {
		return errRevoked(c.evidence, bars[i].reason)
	}
	if err := cmp.Or(im.checkIndexes(c), im.checkUnsigned(c)); err != nil {
		return err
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

// checkUnsigned keeps a job that still registers an old digest from undoing its
// revocation. A revoked payload is barred, but anyone can put its values in another.
func (im *importer) checkUnsigned(c claim) error {
	if c.evidence.Insecure != verify.Unsigned {
		return nil
	}
	names, byName := groupByName(c.Selection.Values())
	for _, name := range names {
		revoked, err := im.revokedValues(name)
		if err != nil {
			return err
		}
		for _, v := range byName[name] {
			if revoked[refvalue.Meaning(v.JSON)] {
				return fault.Refuse("revoked", "the value %.100s of %.80q was revoked; only a signed release can bring it back", v.JSON, name)
			}
		}
	}
	return nil
}

// revokedValues returns the meaning of each value of a name that was revoked, and that no other release has live.
func (im *importer) revokedValues(name string) (map[string]bool, error) {
	records, err := im.records(`WHERE name = $1 AND withdrawn <> '' AND payload IN (SELECT payload FROM barred WHERE state = $2)`, name, string(Revoked))
	if err != nil || len(records) == 0 {
		return nil, err
	}
	err = im.markRevoked(records)
	revoked := map[string]bool{}
	for _, r := range records {
		if r.State == Revoked || r.ReleaseRevoked {
			revoked[refvalue.Meaning(r.JSON)] = true
		}
	}
	live, liveErr := im.records(`WHERE name = $1 AND withdrawn = '' AND expires > $2`, name, toMicros(im.now))
	for _, r := range live {
		delete(revoked, refvalue.Meaning(r.JSON))
	}
	return revoked, cmp.Or(err, liveErr)
}

func (im *importer) checkVersion(c claim) error {
	if err := im.checkConflict(c); err != nil || im.options.AllowRollback {
		return err
	}
	id, version := c.evidence.ReleaseID, c.evidence.Version
	floors, err := im.floors(id, c.binds)
	if err != nil {
		return err
	}
	for _, f := range floors {
		if versions.Compare(version, f.version) < 0 {
			return fault.Refuse("rollback", "a refresh set the minimum version of %s at %s, so %s is a rollback; %s", printable.Line(id), printable.Line(f.version), printable.Line(version), rollbackHint)
		}
	}
	if ceiling, known := im.ceilings[id]; known && versions.Compare(version, ceiling) >= 0 {
		im.ceilings[id] = version
		return nil
	}
	if c.Refresh {
		return im.checkNewest(c)
	}
	return nil
}

// orders reports whether r's version stands against c's. A weaker import sets no rule.
func (c claim) orders(r Record) bool { return c.owns(r) && r.Evidence.Insecure == "" }

func (im *importer) checkConflict(c claim) error {
	// As two ranges of the index, which pass over the payload's own rows, however many.
	const sameVersion = `SELECT id FROM reference_values WHERE release_id = $1 AND withdrawn = '' AND version_key = $2`
	others, err := im.records(`WHERE id IN (`+sameVersion+` AND payload < $3 UNION ALL `+sameVersion+` AND payload > $3)`,
		c.evidence.ReleaseID, versionKey(c.evidence.Version), c.evidence.Payload)
	if i := slices.IndexFunc(others, c.orders); i >= 0 {
		return fault.Refuse("conflict", "the store holds %s with other content (%.19s), which is a conflict; its publisher must use a new version, or revoke that one",
			others[i].Evidence.Release(), others[i].payload)
	}
	return err
}

// checkNewest refuses a refresh to below what the publisher holds, and learns the release's ceiling.
func (im *importer) checkNewest(c claim) error {
	id, version := c.evidence.ReleaseID, c.evidence.Version
	held, err := im.records(`WHERE release_id = $1 AND withdrawn = '' AND version_key <> ''`, id)
	if err != nil {
		return err
	}
	ceiling, coming := version, im.coming()
	for _, r := range held {
		if versions.Compare(version, r.Evidence.Version) >= 0 || coming(r) {
			continue
		}
		if c.orders(r) {
			return fault.Refuse("rollback", "the store holds %s, so a refresh to %s is a rollback; %s", r.Evidence.Release(), printable.Line(version), rollbackHint)
		}
		if versions.Compare(ceiling, r.Evidence.Version) < 0 {
			ceiling = r.Evidence.Version
		}
	}
	im.ceilings[id] = ceiling
	return nil
}

// coming returns a test of whether a later change of this import brings a record
// again. A refresh loses nothing by going below that one, and so a list that
// refreshes to one version and then adds newer ones can be run twice.
func (im *importer) coming() func(Record) bool {
	type key struct{ payload, name, value string }
	bringers, indexed := map[key][]verify.Voucher{}, map[string]bool{}
	return func(r Record) bool {
		if !indexed[r.payload] {
			indexed[r.payload] = true
			for _, change := range im.ahead[r.payload] {
				for _, value := range change.Selection.Values() {
					k := key{r.payload, value.Name, value.JSON}
					bringers[k] = append(bringers[k], change.Selection.Vouchers()...)
				}
			}
		}
		return slices.ContainsFunc(bringers[key{r.payload, r.Name, r.JSON}], func(v verify.Voucher) bool {
			return im.publishers.same(v.Publisher)[r.Evidence.publisherRow]
		})
	}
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

// setFloor moves the publisher's floor to a refreshed version, also down after a rollback.
// Each of its rows keeps a floor, since a later policy may no longer join them.
func (im *importer) setFloor(c claim) error {
	e := c.evidence
	if e.Version == "" || e.Insecure != "" {
		return nil
	}
	floors, err := im.floors(e.ReleaseID, c.binds)
	if err != nil {
		return err
	}
	own := floor{e.publisherRow, e.Version}
	moved := slices.DeleteFunc(slices.Clone(floors), func(f floor) bool { return f.version == e.Version })
	if len(moved) == 0 && slices.Contains(floors, own) {
		return nil
	}
	if !slices.ContainsFunc(moved, func(f floor) bool { return f.publisher == own.publisher }) {
		moved = append(moved, own)
	}
	for _, f := range moved {
		if err := im.saveFloor(e.ReleaseID, floor{f.publisher, e.Version}); err != nil {
			return err
		}
	}
	im.note(FloorSet, c.cause(), e, Record{releaseID: e.ReleaseID, versionKey: e.Version}) // as signed, for a recheck to put back
	return nil
}

func (t *tx) saveFloor(releaseID string, f floor) error {
	return t.exec(`INSERT INTO floors VALUES ($1, $2, $3) ON CONFLICT (release_id, publisher) DO UPDATE SET version = excluded.version`,
		releaseID, f.publisher, f.version)
}
