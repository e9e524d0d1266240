package site

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/match"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

// warnOfOutcome tells what an import has left in the store that its user may not expect.
// It serves for a dry run too, whose events the store does not have.
func (im *Import) warnOfOutcome(ctx context.Context, s *store.Store, events []store.Event) {
	warnings, err := im.unlooked, error(nil)
	for _, find := range []func(context.Context, *store.Store, []store.Event) ([]string, error){im.misses, im.leftOut, im.stale} {
		found, findErr := find(ctx, s, events)
		warnings, err = append(warnings, found...), cmp.Or(err, findErr)
	}
	if err == nil && slices.ContainsFunc(events, func(e store.Event) bool { return names.Like(e.Record.Name, e.Record.Kind).Known() }) {
		var found []string
		found, err = Lockouts(ctx, s, events)
		warnings = append(warnings, found...)
	}
	if err != nil { // the import itself is done
		im.warn("cannot read the store after the import: %v", err)
	}
	for _, warning := range warnings {
		im.Warn(warning)
	}
}

// misses finds what a revocation or a refresh has left live because it is another
// publisher's. That is most often the same one, with a new key or at another tag.
func (im *Import) misses(ctx context.Context, s *store.Store, events []store.Event) ([]string, error) {
	var q store.Query
	refreshed := map[string]bool{}
	for _, change := range slices.Concat(im.revocations, im.changes) {
		if revocation := change.Selection.Source().Revocation(); revocation != nil {
			q.Payloads = append(q.Payloads, revocation.Revokes)
		} else if release := change.Selection.Release(); change.Refresh && release.ID != "" {
			refreshed[change.Selection.Source().Digest()] = true
			for _, value := range change.Selection.Values() {
				q.Names = append(q.Names, value.Name)
			}
		}
	}
	if len(q.Payloads)+len(q.Names) == 0 {
		return nil, nil
	}
	records, err := listAfter(ctx, s, q, events)
	records = slices.DeleteFunc(records, func(r store.Record) bool { return r.State != store.Live })
	refreshers := map[[2]string][]int64{}
	for _, r := range records {
		if key := [2]string{r.Evidence.ReleaseID, r.Name}; refreshed[r.Evidence.Payload] && r.Evidence.PublisherID != 0 {
			refreshers[key] = append(refreshers[key], r.Evidence.PublisherID)
		}
	}
	warnings := map[string]bool{}
	for _, r := range records {
		e, change := r.Evidence, "refresh"
		if by := refreshers[[2]string{e.ReleaseID, r.Name}]; slices.Contains(q.Payloads, e.Payload) {
			change = "revocation"
		} else if by == nil || slices.Contains(by, e.PublisherID) || e.PublisherID == 0 || refreshed[e.Payload] {
			continue
		}
		remedy := "if that publisher has a new key, list the key under its name in the trust policy"
		if len(e.Signers) > 0 && e.Signers[0].Key == "" {
			remedy = "an exact identity makes each tag a publisher of its own, so if both are one, use --certificate-identity-regexp or subjectRegexp"
		}
		warnings[fmt.Sprintf("the release %s stays live, because its publisher %s did not sign the %s; %s, and import the %[3]s again",
			e.Release(), printable.Line(e.Publisher), change, remedy)] = true
	}
	return slices.Sorted(maps.Keys(warnings)), err
}

// stale finds the publishers whose new values are not live, for want of an index.
func (im *Import) stale(ctx context.Context, s *store.Store, events []store.Event) (warnings []string, err error) {
	samples := map[int64]string{}
	for _, e := range events {
		if e.Action == store.Added && !im.Store.DryRun {
			samples[e.Evidence.PublisherID] = e.Evidence.Payload
		}
	}
	if len(samples) == 0 {
		return nil, nil
	}
	records, err := s.List(ctx, store.Query{Payloads: slices.Collect(maps.Values(samples)), All: true})
	for _, r := range records {
		if !r.FreshUntil.IsZero() && !time.Now().Before(r.FreshUntil) {
			warnings = append(warnings, fmt.Sprintf("the values of %s are not live, because it has requireFresh and the store has no fresh index of it; run `rvctl sync`, or bring a pack",
				printable.Line(r.Evidence.Publisher)))
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(warnings))), err
}

// leftOut finds the well-known names that a list has not taken from a release. A version
// is matched on the names that the store has of it, so nothing would check these.
func (im *Import) leftOut(ctx context.Context, s *store.Store, events []store.Event) (warnings []string, err error) {
	signed, releases := map[string][]string{}, map[string]manifest.Release{}
	for _, change := range im.changes {
		source := change.Selection.Source()
		if _, seen := releases[source.Digest()]; seen || change.Selection.Whole() || source.Manifest() == nil {
			continue
		}
		releases[source.Digest()] = change.Selection.Release()
		for _, value := range source.Values() {
			if names.Lookup(value.Name).Known() || names.IsInitData(source.Manifest().Measurements[value.Key].Kind) {
				signed[source.Digest()] = append(signed[source.Digest()], value.Key)
			}
		}
	}
	if len(signed) == 0 {
		return nil, nil
	}
	records, err := listAfter(ctx, s, store.Query{Payloads: slices.Collect(maps.Keys(signed))}, events)
	for _, r := range records {
		if keys, isPartial := signed[r.Evidence.Payload]; isPartial {
			signed[r.Evidence.Payload] = slices.DeleteFunc(keys, func(key string) bool { return key == r.Key })
		}
	}
	for _, payload := range slices.Sorted(maps.Keys(signed)) {
		if keys := slices.Compact(signed[payload]); len(keys) > 0 {
			warnings = append(warnings, printable.Line(fmt.Sprintf("the release %s also signs %s, which the list leaves out and no appraisal will check; add an item for each",
				releases[payload], strings.Join(keys, ", "))))
		}
	}
	return warnings, err
}

// Lockouts tells of each kind of guest that the built-in policy cannot affirm.
// events are those of a dry run, or any that the store has.
func Lockouts(ctx context.Context, s *store.Store, events []store.Event) ([]string, error) {
	records, err := listAfter(ctx, s, store.Query{ForGuests: true, All: true}, events)
	return lockouts(records), err
}

func lockouts(records []store.Record) []string {
	loaded := sorted(records)
	labels := publisherLabels(loaded)
	var values []match.Value
	for _, r := range loaded {
		item, err := claims.Decode([]byte(r.JSON))
		if err != nil || r.IsDeleted() {
			continue
		}
		v := convert(r.Record)
		if r.State != store.Live {
			v.Withdrawn = string(r.State)
		}
		values = append(values, match.Value{
			Origin: match.Origin{Publisher: labels[r.Evidence.PublisherID], Group: v.Group, Release: v.Release, Version: v.Version, Payload: v.Payload},
			Name:   v.Name, Kind: v.Kind, Form: v.Form, Items: names.Target{}.Spell(v.Name, v.Kind, v.Form, item), Withdrawn: v.Withdrawn,
		})
	}
	warnings := match.NewSet(values).Lockouts()
	for i := range warnings {
		warnings[i] = printable.Line(warnings[i])
	}
	return warnings
}

// listAfter returns a query's records as the events leave them.
func listAfter(ctx context.Context, s *store.Store, q store.Query, events []store.Event) ([]store.Record, error) {
	records, err := s.List(ctx, q)
	for _, event := range events {
		if event.Record.Evidence != nil {
			records = append(records, event.Record)
		}
	}
	type row struct {
		name, value, payload string
		publisher            int64
	}
	latest := map[row]store.Record{}
	for _, r := range records {
		latest[row{r.Name, r.JSON, r.Evidence.Payload, r.Evidence.PublisherID}] = r
	}
	return slices.Collect(maps.Values(latest)), err
}
