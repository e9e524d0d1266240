package store

import (
	"cmp"
	"context"
	"maps"
	"slices"
)

// A Floor is a minimum version: the lowest of a publisher's release id that the store admits.
type Floor struct {
	// Publisher and PublisherID are as in [Evidence].
	Publisher          string
	PublisherID        int64
	ReleaseID, Version string
	// ByIndex is set where a repository's index set it, and not a refresh.
	ByIndex bool
}

// Floors returns the minimum versions, by release id.
func (s *Store) Floors(ctx context.Context) (floors []Floor, err error) {
	err = s.read(ctx, func(t *tx) error {
		floors, err = t.allFloors()
		return err
	})
	return floors, err
}

func (t *tx) allFloors() ([]Floor, error) {
	repositories, err := t.loadRepositories()
	if err != nil {
		return nil, err
	}
	floors, err := query(t, func(f *Floor) []any { return []any{&f.PublisherID, &f.ReleaseID, &f.Version} }, `SELECT publisher, release_id, version FROM floors`)
	for _, r := range repositories {
		for _, id := range slices.Sorted(maps.Keys(r.Superseding)) {
			floors = append(floors, Floor{PublisherID: r.publisherRow, ReleaseID: id, Version: r.Superseding[id].Version, ByIndex: true})
		}
	}
	seen := map[Floor]bool{}
	var distinct []Floor
	for _, f := range floors {
		label := t.publishers.rows[f.PublisherID].label()
		if f.PublisherID = t.publishers.firstRow(f.PublisherID); !seen[f] {
			seen[f], f.Publisher = true, label
			distinct = append(distinct, f)
		}
	}
	slices.SortStableFunc(distinct, func(a, b Floor) int {
		return cmp.Or(cmp.Compare(a.ReleaseID, b.ReleaseID), cmp.Compare(a.PublisherID, b.PublisherID))
	})
	return distinct, err
}
