package match

import (
	"slices"

	"github.com/rvctl/rvctl/internal/names"
)

type role int

const (
	constraint role = iota // platform names and settings only
	workload               // other software
	image                  // a name that every guest of its kind needs
)

// A question is a kind of guest, and the names that a policy compares for it.
type question struct {
	tee  string
	asks func(name string) bool
	// unlogged reports whether the guest lacks a claim that comes from its event log. It may be nil.
	unlogged func(name string) bool
	// initData is the name under which the policy gave init data, if it did.
	initData string
}

// A term is one test of a version: a claim must fit one of these supplies. There
// are several only for init data under names that the policy does not know.
type term struct {
	claimed  string // the name under which the policy gave the claim
	row      names.Name
	supplies []*supply
}

// A candidate is a version, as far as it bears on one question.
type candidate struct {
	*version
	role  role
	terms []term
}

func (c *candidate) gives(claim string) bool {
	return slices.ContainsFunc(c.terms, func(t term) bool { return t.row.Claim == claim })
}

// A need is met by any one of its candidates that matches on all of its terms.
type need struct {
	needKey
	candidates []*candidate
}

type needKey struct {
	party string
	role  role
	// subject is the claim of an image or workload, and the release id of a constraint.
	subject string
}

// candidate returns nil for a version that has none of the question's names.
func (q question) candidate(v *version) *candidate {
	var terms []term
	var unnamed []*supply
	for i, s := range v.supplies {
		switch {
		case q.passesOver(v, s):
		case q.asks(s.row.Name):
			terms = append(terms, term{s.row.Name, s.row, v.supplies[i : i+1]})
		case s.isBound && !v.keepsFrom(s, q.tee):
			unnamed = append(unnamed, s)
		}
	}
	if terms == nil && unnamed == nil {
		return nil
	}
	c := &candidate{version: v, terms: terms}
	for _, t := range terms {
		switch t.row.Role {
		case names.Launch:
			c.role = image
		case names.Software:
			c.role = max(c.role, workload)
		case names.Platform, names.Setting:
		}
	}
	if len(unnamed) > 0 && q.initData != "" && !c.gives(names.InitData) {
		c.role, c.terms = max(c.role, workload), append(c.terms, term{q.initData, names.Lookup(q.initData), unnamed})
	}
	if c.terms == nil {
		return nil
	}
	return c
}

// passesOver spares a guest that sends no log from an event's digest, if the version has the register that covers it.
func (q question) passesOver(v *version, s *supply) bool {
	register := s.row.CoveredBy
	return register != "" && q.unlogged != nil && q.unlogged(s.row.Name) && q.asks(register) &&
		slices.ContainsFunc(v.supplies, func(other *supply) bool { return other.row.Name == register })
}

// keepsFrom reports whether a supply came with an image for another kind of guest, and
// nothing in its name or its form says that it is for this kind.
func (v *version) keepsFrom(s *supply, tee string) bool {
	if v.Release == "" || v.imageFor(tee) || len(s.row.Uses) == 1 && s.row.For(tee) {
		return false
	}
	return slices.ContainsFunc(v.supplies, func(launch *supply) bool {
		form := launch.guestForm()
		return form != "" && (!s.isBound || s.form == form || s.form != names.FormOn(tee))
	})
}

func (v *version) imageFor(tee string) bool {
	return slices.ContainsFunc(v.supplies, func(s *supply) bool { return s.like.Role == names.Launch && s.like.For(tee) })
}

// hasGuestImage reports whether a version has launch values for any kind of guest. A guest
// that was compared with none of them does not run that version, whatever init data it has.
func (v *version) hasGuestImage() bool {
	return slices.ContainsFunc(v.supplies, func(s *supply) bool {
		return s.like.Role == names.Launch && !s.like.For("gpu") && !s.like.For("switch")
	})
}

// needs returns what a guest must meet. Withdrawn versions count, so a withdrawal removes no need.
func (set *Set) needs(q question) (needs []*need) {
	byKey := map[needKey]*need{}
	type release struct{ party, id string }
	byRelease := map[release][]*candidate{}
	for _, v := range set.versions {
		c := q.candidate(v)
		if c == nil {
			continue
		}
		party := v.party()
		byRelease[release{party, v.Release}] = append(byRelease[release{party, v.Release}], c)
		for _, subject := range c.subjects() {
			key := needKey{party, c.role, subject}
			if byKey[key] == nil {
				byKey[key] = &need{needKey: key}
				needs = append(needs, byKey[key])
			}
			byKey[key].candidates = append(byKey[key].candidates, c)
		}
	}
	// A release may grow, as from init data alone to an image with it. Such versions are alternatives too.
	for _, n := range needs {
		last := ""
		for _, c := range n.candidates {
			if c.Release == last {
				continue
			}
			last = c.Release
			for _, other := range byRelease[release{n.party, c.Release}] {
				if other.role > n.role && other.covers(n) {
					n.candidates = append(n.candidates, other)
				}
			}
		}
	}
	return needs
}

// covers reports whether a version of a larger role speaks of what a need is about.
func (c *candidate) covers(n *need) bool {
	if n.role != constraint {
		return c.gives(n.subject)
	}
	return slices.ContainsFunc(c.terms, func(t term) bool { return t.row.Role == names.Platform || t.row.Role == names.Setting })
}

func (c *candidate) subjects() (subjects []string) {
	if c.role == constraint {
		return []string{c.Release}
	}
	for _, t := range c.terms {
		own := t.row.Role == names.Launch || c.role == workload && t.row.Role == names.Software
		if own && !slices.Contains(subjects, t.row.Claim) {
			subjects = append(subjects, t.row.Claim)
		}
	}
	return subjects
}
