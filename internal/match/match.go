package match

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/printable"
)

// An Outcome is the answer for one name.
type Outcome string

// The outcomes. A name has none if nothing asks a value of this guest.
const (
	Match    Outcome = "match"
	Mismatch Outcome = "mismatch"
	// Missing is for a name that guests need, and that only versions have which this guest is not.
	Missing Outcome = "missing"
)

// A Result is how one guest fits a [Set].
type Result struct {
	// Outcomes is by the names of the values, and ByClaimed by those that the policy gave.
	// They differ for init data under a name of the publisher's choice.
	Outcomes, ByClaimed map[string]Outcome
	// Via gives, for each such name, the one under which the policy gave the claim.
	Via map[string]string
	// Notes explains the mismatches that a look at the name's values would not.
	Notes []string
	// Software lists the images and workloads that the guest matches whole, some more than once.
	Software []Origin

	// matched holds the versions that the guest was judged by, and asked those that had a say.
	matched, asked map[*version]bool
}

// guest is the claims of one call, made ready to compare.
type guest struct {
	texts map[string]string
	bound map[string]names.Bound
}

// Match judges claims, given by reference name, of one kind of guest.
func (set *Set) Match(tee string, claimed map[string]any) *Result {
	g := guest{map[string]string{}, map[string]names.Bound{}}
	q := question{tee: tee, asks: func(name string) bool { _, asked := claimed[name]; return asked }}
	q.unlogged = func(name string) bool { return claimed[name] == nil }
	form := names.FormOn(tee)
	for name, claim := range claimed {
		if claim != nil { // an absent claim matches nothing
			g.texts[name] = names.Fold(name, claims.Text(claim))
		}
		if form != "" && names.Lookup(name).Claim == names.InitData {
			g.bound[name] = names.Bound{Form: form, Value: digestOf(claim)}
			if q.initData == "" || name < q.initData {
				q.initData = name
			}
		}
	}

	r := &Result{
		Outcomes: map[string]Outcome{}, ByClaimed: map[string]Outcome{}, Via: map[string]string{},
		matched: map[*version]bool{}, asked: map[*version]bool{},
	}
	supplied := map[string]bool{}
	for _, n := range set.needs(q) {
		for _, c := range r.meet(n, g, set) {
			r.matched[c.version] = true
			for _, t := range c.terms {
				r.record(t, g)
				supplied[t.row.Claim] = true
			}
		}
	}
	// Values with no release match singly, and a matched version's value will do instead.
	if c := q.candidate(set.loose); c != nil {
		byReleases := maps.Clone(supplied)
		for _, t := range c.terms {
			if !byReleases[t.row.Claim] {
				r.record(t, g)
			}
			supplied[t.row.Claim] = true
		}
	}
	for name := range claimed {
		if n := names.Lookup(name); set.known[name] && !supplied[n.Claim] && (n.Need == names.Required || n.Need == names.AboveVMPL0) {
			r.Outcomes[name], r.ByClaimed[name] = Missing, Missing
		}
	}
	return r
}

// fits returns the term's supply that has the guest's claim, or nil.
func (g guest) fits(t term) *supply {
	claim := g.bound[t.claimed]
	for _, s := range t.supplies {
		fits := s.row.Name == t.claimed && s.texts[g.texts[t.claimed]]
		if s.isBound && claim.Value != nil {
			fits = slices.ContainsFunc(s.bound, func(b names.Bound) bool { return b.Admits(claim) })
		}
		if fits {
			return s
		}
	}
	return nil
}

// meet returns the candidates that match whole, or else the one that comes nearest.
func (r *Result) meet(n *need, g guest, set *Set) (matching []*candidate) {
	var nearest *candidate
	fewest := 0
	for _, c := range n.candidates {
		r.asked[c.version] = true
		failures := 0
		for _, t := range c.terms {
			if g.fits(t) == nil {
				failures++
			}
		}
		if failures == 0 {
			matching = append(matching, c)
			if c.role == image || c.role == workload && !c.hasGuestImage() {
				r.Software = append(r.Software, c.Origin)
			}
		}
		if nearest == nil || c.live && !nearest.live || c.live == nearest.live && failures <= fewest {
			nearest, fewest = c, failures
		}
	}
	if matching != nil {
		return matching
	}
	if note := n.whyNot(nearest, g, set); note != "" && !slices.Contains(r.Notes, note) {
		r.Notes = append(r.Notes, note)
	}
	return []*candidate{nearest}
}

func (r *Result) record(t term, g guest) {
	outcome, supplies := Mismatch, t.supplies
	if s := g.fits(t); s != nil {
		outcome, supplies = Match, []*supply{s}
	}
	worsen := func(outcomes map[string]Outcome, name string) {
		if outcomes[name] != Mismatch {
			outcomes[name] = outcome
		}
	}
	worsen(r.ByClaimed, t.claimed)
	for _, s := range supplies {
		worsen(r.Outcomes, s.row.Name)
	}
	for _, s := range t.supplies {
		if s.row.Name != t.claimed {
			r.Via[s.row.Name] = t.claimed
		}
	}
}

// hasLive reports whether any release, or none, gives a name this live value.
func (set *Set) hasLive(name, text string) bool {
	return slices.ContainsFunc(append(slices.Clip(set.versions), set.loose), func(v *version) bool {
		return slices.ContainsFunc(v.supplies, func(s *supply) bool { return s.row.Name == name && s.texts[text] })
	})
}

// whyNot returns "" where it is plain: the store has none of the failed claims.
func (n *need) whyNot(nearest *candidate, g guest, set *Set) string {
	if !slices.ContainsFunc(n.candidates, (*candidate).whole) {
		return n.dead()
	}
	var all, failed []string
	plain := true
	for _, t := range nearest.terms {
		plain = plain && (g.fits(t) != nil || !set.hasLive(t.claimed, g.texts[t.claimed]))
		for _, s := range t.supplies {
			if all = append(all, s.row.Name); g.fits(t) == nil {
				failed = append(failed, s.row.Name)
			}
		}
	}
	if plain {
		return ""
	}
	note := fmt.Sprintf("no one live version of the release %s matches all of %s; the nearest, %s, fails on %s",
		nearest.release(), strings.Join(all, ", "), cmp.Or(nearest.Version, "with no version"), strings.Join(failed, ", "))
	if slices.ContainsFunc(n.candidates, func(c *candidate) bool { return c.live && c.Release != nearest.Release }) {
		note += ", and no other of that publisher's releases matches in its place"
	}
	return note
}

// dead words a need that has no live candidate.
func (n *need) dead() string {
	last := n.candidates[len(n.candidates)-1]
	return fmt.Sprintf("the release %s has no live version with all of its values; import one, or retire it with `rvctl values delete --release %s`",
		last.release(), printable.ShellWord(last.Release))
}
