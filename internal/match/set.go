package match

import (
	"cmp"
	"encoding/hex"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/trustee"
)

// An Origin is the version of a release that a value is from. Release is empty for a value that matches singly.
type Origin struct {
	Publisher, Group          string
	Release, Version, Payload string
}

// party is who must be satisfied: the publisher, or all of its group as one.
func (o Origin) party() string {
	if o.Group != "" {
		return "group " + o.Group
	}
	return "publisher " + o.Publisher
}

func (o Origin) release() string {
	if o.Publisher == "" {
		return o.Release
	}
	return o.Release + " of " + o.Publisher
}

// A Value is one value that has not been deleted, spelled as the claims are.
type Value struct {
	Origin
	Name, Kind, Form string
	Items            []any
	// Withdrawn is empty for a live value.
	Withdrawn string
}

// A Set is values, sorted into the versions of their releases.
type Set struct {
	versions []*version
	loose    *version
	known    map[string]bool // every name
}

type version struct {
	Origin
	supplies []*supply // by name
	live     bool
}

// A supply is what one version gives one name. It stays when its values are
// withdrawn, so that a withdrawal cannot switch a check off.
type supply struct {
	row names.Name
	// like is the row that the value is for, whatever its name.
	like names.Name
	// texts holds the live items as JSON, and bound those that were measured as init data.
	texts   map[string]bool
	bound   []names.Bound
	isBound bool
	form    string
}

func (s *supply) live() bool { return len(s.texts) > 0 }

// guestForm returns the form of init data of the guest that the supply makes an image for, or "" if there is none, as for a GPU.
func (s *supply) guestForm() string {
	if s.like.Role != names.Launch {
		return ""
	}
	return names.FormOn(s.like.Uses[0].TEE)
}

// NewSet takes live and withdrawn values alike.
func NewSet(values []Value) *Set {
	byOrigin := map[Origin]map[string]*supply{{}: {}}
	set, trusted, dropped := &Set{known: map[string]bool{}}, map[string]bool{}, map[string]bool{}
	for _, v := range values {
		set.known[v.Name] = true
		// A replaced value tells nothing: what replaced it does.
		if v.Withdrawn != "untrusted" && v.Withdrawn != "replaced" {
			trusted[v.party()] = true
		} else if v.Withdrawn == "untrusted" {
			dropped[v.party()] = true
		}
		if v.Release == "" {
			v.Origin = Origin{}
		}
		if byOrigin[v.Origin] == nil {
			byOrigin[v.Origin] = map[string]*supply{}
		}
		s := byOrigin[v.Origin][v.Name]
		if s == nil {
			s = &supply{row: names.Lookup(v.Name), like: names.Like(v.Name, v.Kind), texts: map[string]bool{}}
			byOrigin[v.Origin][v.Name] = s
		}
		s.add(v)
	}
	for origin, supplies := range byOrigin {
		v := &version{Origin: origin}
		for _, name := range slices.Sorted(maps.Keys(supplies)) {
			v.supplies, v.live = append(v.supplies, supplies[name]), v.live || supplies[name].live()
		}
		if origin.Release == "" {
			set.loose = v
		} else {
			set.versions = append(set.versions, v)
		}
	}
	slices.SortFunc(set.versions, func(a, b *version) int {
		return cmp.Or(cmp.Compare(a.party(), b.party()), cmp.Compare(a.Release, b.Release),
			versions.Compare(a.Version, b.Version), cmp.Compare(a.Payload, b.Payload), cmp.Compare(a.Publisher, b.Publisher))
	})
	maps.DeleteFunc(dropped, func(party string, _ bool) bool { return trusted[party] })
	set.dropSucceeded(dropped)
	return set
}

func (s *supply) add(v Value) {
	if names.IsInitData(v.Kind) {
		s.isBound, s.form = true, v.Form
	}
	if v.Withdrawn != "" {
		return
	}
	for _, item := range v.Items {
		s.texts[names.Fold(v.Name, claims.Text(item))] = true
		if digest := digestOf(item); digest != nil && names.IsInitData(v.Kind) {
			s.bound = append(s.bound, names.Bound{Form: cmp.Or(v.Form, s.row.Form), Value: digest})
		}
	}
}

// dropSucceeded ends the say of a publisher that the admin no longer trusts at all, over
// each release id that another has taken over. That is how a stolen key is replaced.
func (set *Set) dropSucceeded(dropped map[string]bool) {
	taken := map[string]bool{}
	for _, v := range set.versions {
		taken[v.Release] = taken[v.Release] || !dropped[v.party()]
	}
	set.versions = slices.DeleteFunc(set.versions, func(v *version) bool { return dropped[v.party()] && taken[v.Release] })
}

// digestOf reads init data's digest, in hex or in the base64 of older SNP verifiers.
func digestOf(item any) []byte {
	text, _ := item.(string)
	if digest, err := hex.DecodeString(text); err == nil && len(digest) >= 32 {
		return digest
	}
	return trustee.Digest(text, 32)
}
