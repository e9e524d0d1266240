package store

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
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
	State    State
	Expires  time.Time
	Evidence *Evidence
	// ReleaseRevoked tells of a revocation also where the value was replaced before it,
	// or deleted. [Store.List] sets it for a query with All and without AsOf.
	ReleaseRevoked bool

	id, evidenceID                 int64
	payload, releaseID, versionKey string
	withdrawn                      State // empty until it is
}

const recordColumns = `name, source_key, value, algorithm, bare, payload, release_id, version_key, evidence, expires, withdrawn`

func (r *Record) fields() []any {
	return []any{&r.id, &r.Name, &r.Key, &r.JSON, &r.Algorithm, &r.Bare, &r.payload, &r.releaseID, &r.versionKey,
		&r.evidenceID, (*micros)(&r.Expires), &r.withdrawn}
}

func (r *Record) arguments() []any {
	return []any{r.id, r.Name, r.Key, r.JSON, r.Algorithm, r.Bare, r.payload, r.releaseID, r.versionKey,
		r.evidenceID, toMicros(r.Expires), string(r.withdrawn)}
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
	return t.exec(`INSERT INTO reference_values VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
		ON CONFLICT (id) DO UPDATE SET (`+recordColumns+`) = ($2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)`, r.arguments()...)
}

// A Query says which records to list. The zero Query lists today's live values.
type Query struct {
	// Name, if set, keeps only that name.
	Name string
	// All includes the values that are not live.
	All bool
	// At, if set, is the time at which expiry is judged.
	At time.Time
	// AsOf, if set, lists the store as it was at that time.
	AsOf time.Time
}

// List returns records by name, and within a name in the order of their import.
func (s *Store) List(ctx context.Context, q Query) (records []Record, err error) {
	err = s.read(ctx, func(t *tx) error {
		t.now = cmp.Or(q.At, q.AsOf, t.now)
		if q.Name == "" {
			if err := t.loadEvidence(``); err != nil { // in one query, not one for each
				return err
			}
		}
		switch {
		case !q.AsOf.IsZero():
			records, err = t.recordsAsOf(q.AsOf)
		case q.Name != "":
			records, err = t.records(`WHERE name = $1`, q.Name)
		default:
			records, err = t.records(``)
		}
		if err == nil && q.All && q.AsOf.IsZero() {
			err = t.markRevoked(records)
		}
		return err
	})
	return slices.DeleteFunc(records, func(r Record) bool {
		return !q.All && r.State != Live || q.Name != "" && r.Name != q.Name
	}), err
}

// markRevoked sets ReleaseRevoked. Unsigned values obey everyone's revocations.
func (t *tx) markRevoked(records []Record) error {
	type revocation struct {
		payload   string
		publisher int64
	}
	publishers, err := t.loadPublishers()
	if err != nil {
		return err
	}
	rows, err := query(t, func(r *revocation) []any { return []any{&r.payload, &r.publisher} },
		`SELECT payload, publisher FROM barred WHERE state = $1`, string(Revoked))
	revoked := map[revocation]bool{}
	for _, r := range rows {
		revoked[revocation{r.payload, publishers.firstRow(r.publisher)}] = true
		revoked[revocation{r.payload, unsignedPublisher}] = true
	}
	for i, r := range records {
		records[i].ReleaseRevoked = revoked[revocation{r.payload, r.Evidence.PublisherID}]
	}
	return err
}

// Delete withdraws every value of a name, whoever published it. Unlike a
// revocation it bars nothing, and [Resolve] then leaves the name out.
func (s *Store) Delete(ctx context.Context, name string) (events []Event, err error) {
	err = s.write(ctx, func(t *tx) error {
		records, err := t.records(`WHERE name = $1 AND withdrawn <> $2`, name, string(Deleted))
		if err != nil {
			return err
		}
		if len(records) == 0 {
			return fault.Refuse("no-value", "the store has no value named %q", name)
		}
		events = make([]Event, len(records))
		for i, record := range records {
			if events[i], err = t.withdraw(record, Deleted, "values delete", record.Evidence); err != nil {
				return err
			}
		}
		return t.remember(events)
	})
	return events, err
}

// withdraw saves the record's new state. The caller remembers the event.
func (t *tx) withdraw(r Record, state State, cause string, evidence *Evidence) (Event, error) {
	r.withdrawn = state
	err := t.save(&r)
	return Event{Time: t.now, Action: Withdrawn, Cause: cause, Evidence: evidence, Record: r}, err
}
