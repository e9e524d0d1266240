package match

import (
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/names"
)

// Unread lists the names with a live value for this kind of guest that a policy did not read.
// results has the answer to each of the policy's calls of [Set.Match].
func (set *Set) Unread(tee string, read map[string]bool, results []*Result) []string {
	unread := map[string]bool{}
	for _, v := range append(slices.Clip(set.versions), set.loose) {
		if !v.live {
			continue
		}
		// A policy that compares names itself may have gone by any version that has one.
		used := v.Release != "" && slices.ContainsFunc(v.supplies, func(s *supply) bool { return read[s.row.Name] })
		if slices.ContainsFunc(results, func(r *Result) bool { return r.asked[v] }) {
			if used = slices.ContainsFunc(results, func(r *Result) bool { return r.matched[v] }); !used {
				continue
			}
		}
		for _, s := range v.supplies {
			if s.live() && !read[s.row.Name] && v.bears(s, tee, used) {
				unread[s.row.Name] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(unread))
}

// bears reports whether a supply may be meant for a kind of guest. used tells whether the guest was judged by this version.
func (v *version) bears(s *supply, tee string, used bool) bool {
	switch {
	case !s.like.Known():
		return used
	case s.like.For(tee):
		return !v.keepsFrom(s, tee)
	case slices.ContainsFunc(s.like.Uses, func(u names.Use) bool { return v.imageFor(u.TEE) }):
		return false
	}
	// Another TEE's software with no image of its own is most likely misnamed.
	return s.like.Role == names.Software && (used && v.imageFor(tee) || s.isBound && names.FormOn(tee) != "" && !v.keepsFrom(s, tee))
}
