package appraise

import (
	"cmp"
	"maps"
	"slices"
)

// A release is the live versions of one publisher's release id, as data.releases shows them.
type release struct {
	releaseKey
	// names is what its live versions supply, and what it supplied that now has no
	// live value anywhere: a revocation must not end a release's say in silence.
	names    map[string]bool
	versions map[string]map[string]*pool
}

type releaseKey struct{ publisher, id string }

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
