package appraise

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/match"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/rego"
)

// An Explanation shows what a policy compared. It is for people: its wording may change.
type Explanation struct {
	References   []Finding     `json:"references"`
	AbsentClaims []AbsentClaim `json:"absentClaims"`
	// Unread is [Result.UnreadValues].
	Unread []string `json:"unread"`
}

// A Finding is one reference name and one claim that the policy held against it.
type Finding struct {
	Name string `json:"name"`
	// Outcome is "match", "mismatch", "missing", the reason why the name has no live
	// value, such as "revoked", or "read" if no comparison was seen.
	Outcome string `json:"outcome"`
	// Path is where the claim lies in the policy's input, if that is known.
	Path    string `json:"path,omitempty"`
	Claimed any    `json:"claimed,omitzero"`
	// Expected is the live values, as the policy saw them.
	Expected any `json:"expected,omitzero"`
	// Sources holds the values that have the claim or, if none does, all of the name's.
	Sources []Value  `json:"sources"`
	Hints   []string `json:"hints"`
}

// An AbsentClaim is a path in the input that the policy read and that does not exist.
type AbsentClaim struct {
	Path string `json:"path"`
	Hint string `json:"hint,omitempty"`
}

// maxSuggestions bounds the search for near names, which is slow in a large store.
const maxSuggestions = 32

func (v *view) explain(outcome *rego.Outcome, matched *match.Result) *Explanation {
	x := &Explanation{}
	read, compared := map[string]bool{}, map[string]bool{}
	for _, name := range outcome.Read {
		read[name] = true
	}
	for _, c := range outcome.Comparisons {
		if c.Operator != "" {
			compared[c.Name] = true
			x.References = append(x.References, v.finding(c, true))
			continue
		}
		// A match passes over a name with no value, unless the policy insists on it.
		others := takenFor(c.Name, matched)
		for _, name := range append(others, c.Name) {
			if c.Name = name; matched.Outcomes[name] != "" || read[name] && len(others) == 0 {
				x.References = append(x.References, v.matchFinding(c, matched.Outcomes[name]))
			}
			compared[name] = compared[name] || read[name]
		}
	}
	for _, name := range outcome.Read {
		if !compared[name] {
			compared[name] = true
			x.References = append(x.References, v.finding(rego.Comparison{Name: name}, false))
		}
	}

	others := slices.DeleteFunc(slices.Sorted(maps.Keys(v.names)), func(name string) bool { return compared[name] })
	for i, f := range x.References[:min(len(x.References), maxSuggestions)] {
		if f.Outcome != "missing" {
			continue
		}
		if near := input.Nearest(f.Name, others); near != "" {
			x.References[i].Hints = append(x.References[i].Hints, fmt.Sprintf("the store has the name %q", near))
		}
	}
	return x
}

// takenFor returns the other names whose values were held against the claim of a name.
func takenFor(name string, matched *match.Result) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(matched.Via)), func(other string) bool { return matched.Via[other] != name })
}

func (v *view) matchFinding(c rego.Comparison, outcome match.Outcome) Finding {
	c.Holds = outcome == match.Match
	f := v.finding(c, true)
	if outcome == match.Missing && f.Outcome == "mismatch" {
		f.Outcome, f.Hints = "missing", []string{"only releases that this guest does not match have a value; release one that stands by itself"}
	}
	return f
}

func (v *view) finding(c rego.Comparison, compared bool) Finding {
	f := Finding{Name: c.Name, Path: c.Path, Claimed: c.Claimed}
	if c.Unreached {
		f.Hints = append(f.Hints, "the policy did not get to this line")
	}
	e := v.names[c.Name]
	if e == nil {
		f.Outcome = "missing"
		return f
	}
	claim := claims.Text(c.Claimed)
	f.Sources = e.sourcesOf(claim)
	switch {
	case e.live.empty():
		f.Outcome = f.Sources[len(f.Sources)-1].Withdrawn
		return f
	case !compared:
		f.Outcome = "read"
	case c.Holds:
		f.Outcome = "match"
	default:
		f.Outcome = "mismatch"
		if hint := e.whyNot(c, f.Sources); hint != "" {
			f.Hints = append(f.Hints, hint)
		}
	}
	f.Expected = e.seen
	return f
}

// sourcesOf returns the live values that hold the claim, else the withdrawn ones
// that do, else the live ones, else all.
func (e *entry) sourcesOf(claim string) []Value {
	var ranked [4][]Value
	for _, s := range e.sources {
		rank := 2
		if slices.ContainsFunc(claims.List(s.spelled), func(item any) bool { return claims.Text(item) == claim }) {
			rank = 0
		}
		value := *s.Value
		if value.Withdrawn = s.withdrawn; s.withdrawn != "" {
			rank++
		}
		ranked[rank] = append(ranked[rank], value)
	}
	switch {
	case ranked[0] != nil:
		return ranked[0]
	case ranked[1] != nil || ranked[2] != nil:
		return append(ranked[1], ranked[2]...)
	}
	return ranked[3]
}

// whyNot looks for a cause of a mismatch that is easy to overlook.
func (e *entry) whyNot(c rego.Comparison, sources []Value) string {
	_, isList := e.seen.([]any)
	present := e.live.has(claims.Text(c.Claimed))
	switch {
	case c.Claimed == nil:
		return "the evidence has no such claim"
	case present && c.Operator == "":
		return "the value is live, but a release that this guest must match lacks it; the reasons at the end name that release"
	case present && c.Operator == "==" && isList:
		return "the value is in a list, and the policy compares with ==; use `in`, or store a single value"
	case present && c.Operator == "in" && !isList:
		return "the value is not in a list, and the policy tests with `in`; use ==, or store a list"
	case sources[0].Withdrawn != "":
		return "the claimed value is no longer live: " + sources[0].Withdrawn
	}
	for _, item := range e.live.items {
		if hint := nearMiss(c.Claimed, item); hint != "" {
			return hint
		}
	}
	if names.Lookup(c.Name).Claim == "pcr11" && slices.ContainsFunc(sources, func(v Value) bool { return v.Kind == "pcr11" }) {
		return "a guest that does not run systemd-pcrphase stays at the phase \":\"; if this one is such, measure with `phase: \":\"`"
	}
	if slices.ContainsFunc(sources, func(v Value) bool { return v.Kind == "disk" }) {
		hint := "`rvctl measure disk IMAGE --compare EVENT_LOG` shows the first event in which this guest differs from the image"
		if names.Lookup(c.Name).Claim == "pcr11" {
			hint += "; if there is none, release the guest's phase, which for a pod VM is \":\""
		}
		return hint
	}
	if i := slices.IndexFunc(e.live.items, func(item any) bool { return names.Lookup(c.Name).Newer(c.Claimed, item) }); i >= 0 && !present {
		return fmt.Sprintf("the level is merely newer than the listed %v; to allow every later one, release `%[2]s: {min: %[1]v}`", e.live.items[i], c.Name)
	}
	if c.Operator != "" && c.Operator != "==" && c.Operator != "in" {
		return "the policy's test is: claimed " + cmp.Or(map[string]string{"contains": "has the item"}[c.Operator], c.Operator) + " expected"
	}
	return ""
}
