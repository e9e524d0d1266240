package match

import (
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/names"
)

// maxSteps bounds the search for a guest that could pass. Past it, one is taken to exist.
const maxSteps = 100_000

// Lockouts tells why no guest can pass, and what to do, for each kind of guest that has an image in the set.
func (set *Set) Lockouts() (warnings []string) {
	byCause := map[string][]string{}
	for _, tee := range set.served() {
		q := question{tee: tee, asks: func(name string) bool {
			n := names.Lookup(name)
			return n.For(tee) && n.Need != names.IfClaimed && (n.Need == names.Required || n.Uses[0].Rego != "")
		}}
		if names.FormOn(tee) != "" {
			q.initData = names.InitData
		}
		if cause := lockout(set.needs(q), tee); cause != "" {
			byCause[cause] = append(byCause[cause], tee)
		}
	}
	for _, cause := range slices.Sorted(maps.Keys(byCause)) {
		warnings = append(warnings, fmt.Sprintf("no %s guest can pass the built-in policy now: %s", strings.Join(byCause[cause], " or "), cause))
	}
	return warnings
}

// served returns the kinds of guest that an image is at home with, or for which all that makes an image is there.
func (set *Set) served() []string {
	served, given := map[string]bool{}, map[[2]string]bool{}
	for _, v := range set.versions {
		for _, s := range v.supplies {
			for i, use := range s.row.Uses {
				if s.row.Role == names.Launch && s.row.Need == names.Required {
					given[[2]string{use.TEE, s.row.Claim}], served[use.TEE] = true, served[use.TEE] || i == 0
				}
			}
		}
	}
	maps.DeleteFunc(served, func(tee string, atHome bool) bool {
		return !atHome && (tee == "alibaba" || slices.ContainsFunc(names.All(), func(n names.Name) bool {
			return n.Role == names.Launch && n.Need == names.Required && n.For(tee) && !given[[2]string{tee, n.Claim}]
		}))
	})
	return slices.Sorted(maps.Keys(served))
}

func lockout(needs []*need, tee string) string {
	possible := func(needs ...*need) bool {
		s := search{tee: tee, allowed: map[*candidate]allowance{}}
		return s.solve(needs, allowance{})
	}
	for _, n := range needs {
		if !slices.ContainsFunc(n.candidates, (*candidate).whole) {
			return n.dead()
		}
	}
	if possible(needs...) {
		return ""
	}
	// Name only the releases that the conflict takes.
	for i := len(needs) - 1; i >= 0; i-- {
		if fewer := slices.Delete(slices.Clone(needs), i, i+1); !possible(fewer...) {
			needs = fewer
		}
	}
	releases, parties := map[string]bool{}, map[string]bool{}
	for _, n := range needs {
		for _, c := range n.candidates {
			if c.whole() {
				releases[c.release()], parties[n.party] = true, true
			}
		}
	}
	remedy := "import a version that fits, or retire one with `rvctl values delete --release ID`"
	if len(parties) > 1 {
		remedy = "give the publishers one `group` in the trust policy if either may be chosen, or retire a release with `rvctl values delete --release ID`"
	}
	list := slices.Sorted(maps.Keys(releases))
	if len(list) > 6 {
		list = append(list[:6], "others")
	}
	return fmt.Sprintf("no one guest fits the values of %s; %s", strings.Join(list, " and "), remedy)
}

// whole reports whether the version still has a live value for each of its terms.
func (c *candidate) whole() bool {
	return !slices.ContainsFunc(c.terms, func(t term) bool { return !slices.ContainsFunc(t.supplies, (*supply).live) })
}

// An allowance holds, for each claim that is restricted, the values that are still possible.
type allowance map[string]map[string]bool

// narrow returns what both allow, or nil if that is no guest.
func (a allowance) narrow(other allowance) allowance {
	both := maps.Clone(a)
	for claim, values := range other {
		if before, restricted := a[claim]; restricted {
			values = maps.Clone(values)
			maps.DeleteFunc(values, func(value string, _ bool) bool { return !before[value] })
		}
		if both[claim] = values; len(values) == 0 {
			return nil
		}
	}
	return both
}

type search struct {
	tee     string
	steps   int
	allowed map[*candidate]allowance
}

func (s *search) solve(needs []*need, so allowance) bool {
	if len(needs) == 0 {
		return true
	}
	for _, c := range slices.Backward(needs[0].candidates) {
		if s.steps++; s.steps > maxSteps {
			return true
		}
		if own := s.allowance(c); own != nil {
			if both := so.narrow(own); both != nil && s.solve(needs[1:], both) {
				return true
			}
		}
	}
	return false
}

func (s *search) allowance(c *candidate) allowance {
	all, known := s.allowed[c]
	if known {
		return all
	}
	all = allowance{}
	for _, t := range c.terms {
		if all = all.narrow(allowance{t.row.Claim: s.values(t)}); all == nil {
			break
		}
	}
	s.allowed[c] = all
	return all
}

// values returns what a term allows. Init data is brought into one form.
func (s *search) values(t term) map[string]bool {
	if t.row.Claim != names.InitData {
		return t.supplies[0].texts
	}
	values := map[string]bool{}
	for _, supply := range t.supplies {
		bound := slices.Clip(supply.bound)
		for text := range supply.texts {
			if item, _ := claims.Decode([]byte(text)); !supply.isBound {
				bound = append(bound, names.Bound{Form: names.FormOn(s.tee), Value: digestOf(item)})
			}
		}
		for _, b := range bound {
			values[hex.EncodeToString(b.PCR8())] = true
		}
	}
	return values
}
