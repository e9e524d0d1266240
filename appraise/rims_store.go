package appraise

import (
	"cmp"
	"slices"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/match"
	"github.com/rvctl/rvctl/internal/rim"
)

// An issue is one RIM, from a release or from the request.
type issue struct {
	*rim.RIM
	// withdrawn is empty if it is live and whole.
	withdrawn string
	// seal is the value that lists it, and nil for one of the request.
	seal *Value
}

func (i *issue) sources() []Value {
	if i.seal == nil {
		return nil
	}
	source := *i.seal
	source.Withdrawn = i.withdrawn
	return []Value{source}
}

// A party is a publisher or a group, with all its RIMs of one sort, live or not.
type party struct {
	name   string
	issues []*issue
}

type issueKey struct {
	match.Origin
	issue string
}

// keyOf has the zero Origin for all values with no release, as a match does.
func keyOf(s source, issue string) issueKey {
	if s.Release == "" {
		return issueKey{issue: issue}
	}
	return issueKey{s.origin(), issue}
}

// readRIMs returns, for each name that lists RIMs, the parties that must be satisfied.
func (v *view) readRIMs() map[string][]party {
	live, all := map[issueKey][]rim.Value{}, map[issueKey][]rim.Value{}
	for name, e := range v.names {
		if issue := rim.IssueOfName(name); issue != "" {
			e.eachText(func(s source, digest string) {
				key, part := keyOf(s, issue), rim.Value{Name: name, Digest: digest}
				if all[key] = append(all[key], part); s.withdrawn == "" {
					live[key] = append(live[key], part)
				}
			})
		}
	}
	byName := map[string][]party{}
	for name := range rimClaims {
		issues := map[match.Origin][]*issue{}
		cmp.Or(v.names[name], &entry{}).eachText(func(s source, seal string) {
			key := keyOf(s, rim.IssueOfSeal(seal))
			r, whole := rim.FromValues(seal, live[key])
			withdrawn := s.withdrawn
			if !whole {
				r, _ = rim.FromValues(seal, all[key])
				withdrawn = cmp.Or(withdrawn, "incomplete")
			}
			issues[key.Origin] = append(issues[key.Origin], &issue{r, withdrawn, s.Value})
		})
		for _, origins := range v.set.Parties(name) {
			p := party{name: cmp.Or(origins[0].Group, origins[0].Publisher)}
			for _, origin := range slices.Backward(origins) { // so that reasons speak of the last version
				p.issues = append(p.issues, issues[origin]...)
			}
			byName[name] = append(byName[name], p)
		}
	}
	return byName
}

func (e *entry) eachText(visit func(s source, text string)) {
	for _, s := range e.sources {
		for _, item := range claims.List(s.spelled) {
			visit(s, claims.String(item))
		}
	}
}

// givenIssues returns the request's RIMs of one sort as one party, or nil if it has none.
// A file does not bring back an issue that a publisher has revoked.
func (v *view) givenIssues(name string, given []*rim.RIM) []party {
	var issues []*issue
	for _, r := range given {
		if rim.Name(r.ID) != name {
			continue
		}
		own := &issue{RIM: r}
		for _, p := range v.rims()[name] {
			find := func(withdrawn string) int {
				return slices.IndexFunc(p.issues, func(i *issue) bool { return i.Digest == r.Digest && i.withdrawn == withdrawn })
			}
			if i := find("revoked"); i >= 0 && find("") < 0 {
				own.withdrawn, own.seal = "revoked", p.issues[i].seal
			}
		}
		issues = append(issues, own)
	}
	if issues == nil {
		return nil
	}
	return []party{{issues: issues}}
}
