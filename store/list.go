package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/names"
)

// A Query says which records to list. The zero Query lists today's live values.
type Query struct {
	// Name, if set, keeps only that name.
	Name string
	// Names, Payloads and ForGuests read part of a large store, in whole releases. If any is set, the
	// result has all values of each release that has one of the names, or one of the digests as its
	// [Evidence.Payload], or with ForGuests any value whose name or kind says that it is for some kind of
	// guest. They cannot go with AsOf.
	Names, Payloads []string
	ForGuests       bool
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
		if records, err = t.list(q); err != nil || !q.AsOf.IsZero() {
			return err
		}
		if err := t.markFresh(records); err != nil || !q.All {
			return err
		}
		return t.markRevoked(records)
	})
	return slices.DeleteFunc(records, func(r Record) bool {
		return !q.All && r.State != Live || q.Name != "" && r.Name != q.Name
	}), err
}

func (t *tx) list(q Query) ([]Record, error) {
	switch byRelease := len(q.Names)+len(q.Payloads) > 0 || q.ForGuests; {
	case byRelease && !q.AsOf.IsZero():
		return nil, errors.New("store: a query with AsOf takes no Names, Payloads or ForGuests")
	case byRelease:
		return t.releasesWith(q)
	case q.Name != "" && q.AsOf.IsZero():
		return t.records(`WHERE name = $1`, q.Name)
	}
	if err := t.loadEvidence(``); err != nil { // in one query, not one for each
		return nil, err
	}
	if !q.AsOf.IsZero() {
		return t.recordsAsOf(q.AsOf)
	}
	return t.records(``)
}

func (t *tx) releasesWith(q Query) (records []Record, err error) {
	payloads, byField := map[string]bool{}, map[string][]string{"name": slices.Clone(q.Names), "payload": q.Payloads}
	if q.ForGuests {
		byPattern, err := query(t, column[string], `SELECT DISTINCT name FROM reference_values WHERE `+mayFitPattern)
		if err != nil {
			return nil, err
		}
		byField["kind"] = names.GuestKinds()
		byField["name"] = append(byField["name"], slices.DeleteFunc(byPattern, func(name string) bool { return !names.Like(name, "").Known() })...)
		for _, n := range names.All() {
			byField["name"] = append(byField["name"], n.Name)
		}
	}
	for field, wanted := range byField {
		for _, text := range slices.Compact(slices.Sorted(slices.Values(wanted))) { // a list may refresh one name thousands of times
			found, err := query(t, column[string], `SELECT DISTINCT payload FROM reference_values WHERE `+field+` = $1`, text)
			if err != nil {
				return nil, err
			}
			for _, payload := range found {
				payloads[payload] = true
			}
		}
	}
	for payload := range payloads {
		more, err := t.records(`WHERE payload = $1`, payload)
		if err != nil {
			return nil, err
		}
		records = append(records, more...)
	}
	slices.SortFunc(records, compareRecords)
	return records, nil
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
		records[i].ReleaseRevoked = revoked[revocation{r.payload, publishers.firstRow(r.Evidence.publisherRow)}]
	}
	return err
}
