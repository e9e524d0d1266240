package site

import (
	"context"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/store"
)

// maxRounds bounds how often a policy is run to learn which names it reads.
const maxRounds = 3

// Appraise gives the results that judge would give on the whole store, and reads only the releases that
// bear on them: those for any kind of guest, and those with a name that the policy turns out to read.
// With whole set it reads all. It also reports whether the store has no value at all.
func Appraise(ctx context.Context, s *store.Store, whole bool, judge func(*appraise.References) ([]*appraise.Result, error)) (_ []*appraise.Result, empty bool, err error) {
	q := store.Query{All: true, ForGuests: true}
	for round := 0; !whole && round < maxRounds; round++ {
		records, err := s.List(ctx, q)
		if err != nil {
			return nil, false, err
		}
		references, err := References(sorted(records))
		if err != nil || mayBeDropped(records) {
			break
		}
		results, err := judge(references)
		if err != nil { // it may be for want of a name
			break
		}
		asked := len(q.Names)
		for _, result := range results {
			read, all := result.NamesRead()
			q.Names, whole = append(q.Names, read...), whole || all
		}
		slices.Sort(q.Names)
		q.Names = slices.Compact(slices.DeleteFunc(q.Names, isListed))
		if complete := len(q.Names) == asked; complete && !whole && len(records) > 0 {
			return results, false, nil
		} else if complete {
			break
		}
	}
	values, err := Load(ctx, s)
	if err != nil {
		return nil, false, err
	}
	references, err := References(values)
	if err != nil {
		return nil, false, err
	}
	results, err := judge(references)
	return results, len(values) == 0, err
}

// isListed reports whether every query for guests has all of a name's values.
func isListed(name string) bool { return names.Lookup(name).Known() }

// mayBeDropped reports whether the records leave it open that a publisher is no longer
// trusted at all. Whether it has a say then depends on its other releases.
func mayBeDropped(records []store.Record) bool {
	trusted := map[int64]bool{}
	for _, r := range records {
		if r.State != store.Deleted {
			trusted[r.Evidence.PublisherID] = trusted[r.Evidence.PublisherID] || r.State != store.Untrusted && r.State != store.Replaced
		}
	}
	return slices.Contains(slices.Collect(maps.Values(trusted)), false)
}
