package appraise

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/format/claims"
)

// A release is the live versions of one publisher's release id.
type release struct {
	releaseKey
	// names is what its live versions supply, and what it supplied that now has no
	// live value anywhere: a revocation must not end a release's say in silence.
	names    map[string]bool
	versions map[string]map[string]*pool
}

type releaseKey struct{ publisher, id string }

func (k releaseKey) String() string {
	if k.publisher == "" {
		return k.id
	}
	return k.id + " of " + k.publisher
}

func groupReleases(names map[string]*entry) []*release {
	groups := map[releaseKey]*release{}
	for name, e := range names {
		for _, s := range e.sources {
			live := s.withdrawn == ""
			if s.Release == "" || s.withdrawn == "deleted" || !live && !e.live.empty() {
				continue
			}
			key := releaseKey{s.Publisher, s.Release}
			if groups[key] == nil {
				groups[key] = &release{key, map[string]bool{}, map[string]map[string]*pool{}}
			}
			r := groups[key]
			r.names[name] = true
			if live {
				r.add(s)
			}
		}
	}
	return slices.SortedFunc(maps.Values(groups), func(a, b *release) int {
		return cmp.Or(cmp.Compare(a.publisher, b.publisher), cmp.Compare(a.id, b.id))
	})
}

func (r *release) add(s source) {
	if r.versions[s.Version] == nil {
		r.versions[s.Version] = map[string]*pool{}
	}
	values := r.versions[s.Version]
	if values[s.Name] == nil {
		values[s.Name] = &pool{}
	}
	values[s.Name].add(s.spelled)
}

// describeReleases returns data.releases.
func describeReleases(releases []*release) []any {
	list := []any{}
	for _, r := range releases {
		versions := map[string]any{}
		for version, pools := range r.versions {
			values := map[string]any{}
			for name, p := range pools {
				values[name] = p.value()
			}
			versions[version] = values
		}
		list = append(list, map[string]any{
			"publisher": r.publisher, "id": r.id, "names": slices.Sorted(maps.Keys(r.names)), "versions": versions,
		})
	}
	return list
}

// match implements rvctl.match. A claim must be among its name's live values, and
// each release that supplies any of the names must have one version that matches
// all that it supplies. notes tells of releases that fail the second test alone.
func (v *view) match(claimed map[string]any) (matches map[string]bool, notes []string) {
	matches, texts := map[string]bool{}, map[string]string{}
	for name, claim := range claimed {
		if e := v.names[name]; e != nil && e.visible {
			texts[name] = claims.Text(claim)
			matches[name] = e.live.has(texts[name])
		}
	}
	singly, names := maps.Clone(matches), slices.Sorted(maps.Keys(matches))
	for _, r := range v.releases {
		var supplied []string
		for _, name := range names {
			if r.names[name] {
				supplied = append(supplied, name)
			}
		}
		version, failed := r.nearest(supplied, texts)
		for _, name := range failed {
			matches[name] = false
		}
		if slices.ContainsFunc(failed, func(name string) bool { return singly[name] }) {
			notes = append(notes, fmt.Sprintf("no one live version of the release %s matches all of %s; the nearest, %s, fails on %s",
				r.releaseKey, strings.Join(supplied, ", "), version, strings.Join(failed, ", ")))
		}
	}
	return matches, notes
}

// nearest returns the version that fails on the fewest names, and those names.
func (r *release) nearest(names []string, claimed map[string]string) (version string, failed []string) {
	failed = names
	for candidate, values := range r.versions {
		if len(failed) == 0 {
			break
		}
		own := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return values[name].has(claimed[name]) })
		if len(own) < len(failed) || len(own) == len(failed) && candidate > version {
			version, failed = candidate, own
		}
	}
	return version, failed
}
