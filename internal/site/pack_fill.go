package site

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/store"
)

// FillPack adds a store's indexes to a pack, and says which of its live releases have replaced others.
func FillPack(ctx context.Context, s *store.Store, o *audit.PackOptions, warn func(string)) error {
	sources, sourcesErr := s.Sources(ctx)
	floors, floorsErr := s.Floors(ctx)
	records, err := s.List(ctx, store.Query{All: true})
	if err := cmp.Or(sourcesErr, floorsErr, err); err != nil {
		return err
	}
	var seen []string
	for _, source := range sources {
		r := source.Repository
		if r == nil || slices.Contains(seen, r.Bundle) {
			continue
		}
		seen = append(seen, r.Bundle)
		packed := audit.PackedIndex{Incomplete: !r.Complete}
		packed.Bundle, err = s.Bundle(ctx, r.Bundle)
		for _, id := range slices.Sorted(maps.Keys(r.Superseding)) {
			bundle, bundleErr := s.Bundle(ctx, r.Superseding[id].Bundle)
			packed.Superseding, err = append(packed.Superseding, bundle), cmp.Or(err, bundleErr)
		}
		if o.Indexes = append(o.Indexes, packed); err != nil {
			return err
		}
		if packed.Incomplete || !time.Now().Before(r.Expires) {
			warn(fmt.Sprintf("index %d of %s has expired or came incomplete, so the other side will take only its revocations; sync first", r.Sequence, printable.Line(r.Publisher)))
		}
	}
	o.Refreshed = refreshers(records, floors)
	isLive := map[string]bool{}
	for _, r := range records {
		if r.State == store.Live || r.State == store.Replaced {
			isLive[r.Evidence.Payload] = isLive[r.Evidence.Payload] || r.State == store.Live
		}
	}
	o.Replaced = slices.DeleteFunc(slices.Sorted(maps.Keys(isLive)), func(payload string) bool { return isLive[payload] })
	return nil
}

// refreshers returns the payloads that stand first after a refresh: the lowest live version of
// an id that has a floor, and the oldest live release with no version under a name that lost one.
func refreshers(records []store.Record, floors []store.Floor) []string {
	refreshed, first := map[place]bool{}, map[place]*store.Evidence{}
	for _, f := range floors {
		if !f.ByIndex {
			refreshed[place{"", f.ReleaseID, f.PublisherID}] = true
		}
	}
	for _, r := range records {
		e, at := r.Evidence, ofPublisher(r)
		if e.Version != "" {
			at = place{"", e.ReleaseID, e.PublisherID}
		} else if r.State == store.Replaced {
			refreshed[at] = true
		}
		if r.State == store.Live && (first[at] == nil || versions.Compare(e.Version, first[at].Version) < 0) {
			first[at] = e
		}
	}
	var payloads []string
	for at, e := range first {
		if refreshed[at] {
			payloads = append(payloads, e.Payload)
		}
	}
	slices.Sort(payloads)
	return slices.Compact(payloads)
}
