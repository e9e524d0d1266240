package site

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/store"
)

// warnOfOutcome tells what an import has left in the store that its user may not expect.
// It serves for a dry run too, whose events the store does not have.
func (im *Import) warnOfOutcome(ctx context.Context, s *store.Store, events []store.Event) {
	revoked, partial := map[string]bool{}, map[string]bool{}
	for _, change := range im.changes {
		if revocation := change.Selection.Source().Revocation(); revocation != nil {
			revoked[revocation.Revokes] = true
		} else if release := change.Selection.Release(); change.Refresh && !change.Selection.Whole() && release.Version != "" {
			partial[release.ID] = true
		}
	}
	replaced := slices.ContainsFunc(events, func(e store.Event) bool { return e.Action == store.Withdrawn })
	if len(revoked) == 0 && (len(partial) == 0 || !replaced) {
		return
	}
	live, err := liveAfter(ctx, s, events)
	if err != nil { // the import itself is done
		im.warn("cannot read the store after the import: %v", err)
	}
	for _, warning := range append(survivors(live, revoked), splitReleases(live, partial)...) {
		im.Warn(warning)
	}
}

func liveAfter(ctx context.Context, s *store.Store, events []store.Event) ([]store.Record, error) {
	records, err := s.List(ctx, store.Query{})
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
	return slices.DeleteFunc(slices.Collect(maps.Values(latest)), func(r store.Record) bool { return r.State != store.Live }), err
}

// survivors finds releases that another publisher has revoked. That is most often the same one with a new key.
func survivors(live []store.Record, revoked map[string]bool) []string {
	warnings := map[string]bool{}
	for _, r := range live {
		if revoked[r.Evidence.Payload] {
			warnings[fmt.Sprintf("the release %s stays live, because its publisher %s did not sign the revocation; "+
				"if that publisher has a new key, list the key under its name in the trust policy, and import the revocation again",
				r.Evidence.Release(), printable.Line(r.Evidence.Publisher))] = true
		}
	}
	return slices.Sorted(maps.Keys(warnings))
}

// splitReleases finds those of the given release ids of which no one version has every live name.
func splitReleases(live []store.Record, ids map[string]bool) (warnings []string) {
	type release struct {
		publisher int64
		id        string
	}
	type version struct {
		release
		payload string
	}
	names, namesOfVersion := map[release]map[string]bool{}, map[version]map[string]bool{}
	for _, r := range live {
		if ids[r.Evidence.ReleaseID] {
			of := release{r.Evidence.PublisherID, r.Evidence.ReleaseID}
			addName(names, of, r.Name)
			addName(namesOfVersion, version{of, r.Evidence.Payload}, r.Name)
		}
	}
	for v, has := range namesOfVersion {
		if len(has) == len(names[v.release]) {
			delete(names, v.release)
		}
	}
	for split := range names {
		warnings = append(warnings, fmt.Sprintf("no one version of %s has all of that release's names now, and the built-in policy "+
			"affirms no guest whose values come from two; refresh its other names too", printable.Line(split.id)))
	}
	slices.Sort(warnings)
	return warnings
}

func addName[K comparable](sets map[K]map[string]bool, key K, name string) {
	if sets[key] == nil {
		sets[key] = map[string]bool{}
	}
	sets[key][name] = true
}
