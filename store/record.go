package store

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/manifest"
)

// A State says whether a value counts, and if not, why.
type State string

// The states of a value. Only a live one may reach a policy.
const (
	Live      State = "live"
	Expired   State = "expired"
	Replaced  State = "replaced"  // by a refresh
	Revoked   State = "revoked"   // by its publisher
	Deleted   State = "deleted"   // by the store's admin
	Untrusted State = "untrusted" // by a recheck or a new trust policy
)

// A Record is one value of one release under one name.
type Record struct {
	manifest.Value
	// Kind is what was measured, and Form its parameter "as". Both are empty for a value that is no measurement.
	Kind, Form string
	State      State
	Expires    time.Time
	// FreshUntil is set by [Store.List], without AsOf, for a publisher with requireFresh.
	// The value counts as expired from then on, until a sync brings a newer index.
	FreshUntil time.Time
	Evidence   *Evidence
	// ReleaseRevoked tells of a revocation also where the value was replaced before it,
	// or deleted. [Store.List] sets it for a query with All and without AsOf.
	ReleaseRevoked bool

	id, evidenceID                 int64
	payload, releaseID, versionKey string
	withdrawn                      State // empty until it is
}

const recordColumns = `name, source_key, value, algorithm, bare, payload, release_id, version_key, evidence, expires, withdrawn, kind, form`

func (r *Record) fields() []any {
	return []any{&r.id, &r.Name, &r.Key, &r.JSON, &r.Algorithm, &r.Bare, &r.payload, &r.releaseID, &r.versionKey,
		&r.evidenceID, (*micros)(&r.Expires), &r.withdrawn, &r.Kind, &r.Form}
}

func (r *Record) arguments() []any {
	return []any{r.id, r.Name, r.Key, r.JSON, r.Algorithm, r.Bare, r.payload, r.releaseID, r.versionKey,
		r.evidenceID, toMicros(r.Expires), string(r.withdrawn), r.Kind, r.Form}
}

// kindOf takes a manifest, which may be nil, and the key of one of its values.
func kindOf(m *manifest.Manifest, key string) (kind, form string) {
	if m == nil || m.Measurements[key].Kind == "" {
		return "", ""
	}
	text := func(s string) string { return strings.ReplaceAll(s, "\x00", "") } // which no database holds
	return text(m.Measurements[key].Kind), text(m.Measurements[key].Parameters["as"])
}

// LiveUntil returns the earlier of Expires and FreshUntil.
func (r Record) LiveUntil() time.Time {
	if !r.FreshUntil.IsZero() && r.FreshUntil.Before(r.Expires) {
		return r.FreshUntil
	}
	return r.Expires
}

func (r *Record) stateAt(t time.Time) State {
	switch {
	case r.withdrawn != "":
		return r.withdrawn
	case t.Before(r.Expires):
		return Live
	}
	return Expired
}

// records returns the rows that where selects, with their evidence.
func (t *tx) records(where string, args ...any) ([]Record, error) {
	records, err := query(t, (*Record).fields, `SELECT id, `+recordColumns+` FROM reference_values `+where, args...)
	for i := range records {
		if err := t.complete(&records[i], t.now); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(records, compareRecords)
	return records, err
}

func compareRecords(a, b Record) int {
	return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.id, b.id))
}

func (t *tx) complete(r *Record, at time.Time) (err error) {
	r.State = r.stateAt(at)
	r.Evidence, err = t.evidenceByID(r.evidenceID)
	return err
}

// save writes all of r, so nothing that was edited in its row survives. With no id, r gets a new row.
func (t *tx) save(r *Record) (err error) {
	r.evidenceID, r.State = r.Evidence.id, r.stateAt(t.now)
	if r.id == 0 {
		if r.id, err = t.nextID("reference_values"); err != nil {
			return err
		}
	}
	return t.exec(`INSERT INTO reference_values VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)
		ON CONFLICT (id) DO UPDATE SET (`+recordColumns+`) = ($2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)`, r.arguments()...)
}

// withdraw saves the record's new state. The caller remembers the event.
func (t *tx) withdraw(r Record, state State, cause string, evidence *Evidence) (Event, error) {
	r.withdrawn = state
	err := t.save(&r)
	return Event{Time: t.now, Action: Withdrawn, Cause: cause, Evidence: evidence, Record: r}, err
}
