// Package guests sorts a store's values into the sets that must match together,
// for verifiers whose reference values describe a whole guest.
//
// A flat list of names lets the firmware of one release pass with the kernel of
// another. Here each release that measures the launch gives its own [Guest].
package guests

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
)

// MaxEntries bounds the combinations of values that an export spells out.
const MaxEntries = 50_000

// ErrTooMany reports more combinations than [MaxEntries].
var ErrTooMany = fmt.Errorf("the releases combine into more entries than the limit of %d; refresh or revoke the old ones", MaxEntries)

// A Shape says which fields describe a kind of guest.
type Shape struct {
	// Launch is the field that makes a release a guest.
	Launch Field
	// Software is the rest of what is measured. Where a guest's release lacks
	// some, it is paired with each release that has them and is no guest itself.
	Software []Field
	// Platform describes the host. Where a guest's release lacks some, any live value will do.
	Platform []Field
}

// A Guest is live values that belong together. It matches any one item of each field that it has.
type Guest struct {
	// Release names the release of the launch measurement.
	Release string
	Items   map[Field][]Item
}

// Lowest returns the lowest security version in a field, if the guest has that field.
func (g Guest) Lowest(f Field) (version uint8, ok bool) {
	for i, item := range g.Items[f] {
		if i == 0 || item.Bytes[0] < version {
			version, ok = item.Bytes[0], true
		}
	}
	return version, ok
}

// A Set is the guests of one shape in a store.
type Set struct {
	Guests []Guest
	// Known holds every value that the store has had for each field, in hex, and whether it is live.
	Known map[Field]map[string]bool
	// Withdrawn names the releases with a measurement that is not live, and why.
	Withdrawn []string
	// Warnings tell of live values that are in no guest.
	Warnings []string
}

type release struct {
	evidence *store.Evidence
	live     map[Field][]Item
	// had holds the fields that it gave, live or not, unless they were deleted.
	had     map[Field]bool
	isGuest bool
}

// Find returns the guests that are live at a time, in the order of their releases.
func Find(values []site.Value, shape Shape, at time.Time) (*Set, error) {
	set := &Set{Known: map[Field]map[string]bool{}}
	releases, together := set.group(values, shape, at), combinations{}
	for _, v := range values {
		together.add(v, v.LiveAt(at))
	}
	for _, r := range releases {
		if len(r.live[shape.Launch]) == 0 {
			continue
		}
		guests, err := set.complete(r, shape, releases)
		if err != nil {
			return nil, err
		}
		for _, g := range guests {
			apart, err := together.split(g)
			if set.Guests = append(set.Guests, apart...); err != nil || len(set.Guests) > MaxEntries {
				return nil, ErrTooMany
			}
			if len(apart) == 0 {
				set.Warnings = append(set.Warnings, fmt.Sprintf("left out %s, because no live combination holds its registers", g.Release))
			}
		}
	}
	return set, nil
}

func (s *Set) group(values []site.Value, shape Shape, at time.Time) []*release {
	fields := slices.Concat([]Field{shape.Launch}, shape.Software, shape.Platform)
	byPayload, withdrawn := map[string]*release{}, map[string]bool{}
	for _, v := range values {
		field := FieldOf(v)
		if !slices.Contains(fields, field) {
			continue
		}
		r := byPayload[v.Evidence.Payload]
		if r == nil {
			r = &release{evidence: v.Evidence, live: map[Field][]Item{}, had: map[Field]bool{}}
			byPayload[v.Evidence.Payload] = r
		}
		r.had[field] = r.had[field] || !v.IsDeleted()
		r.isGuest = r.isGuest || field == shape.Launch
		data, err := field.decode(v)
		live := v.LiveAt(at)
		if err != nil {
			if live {
				s.Warnings = append(s.Warnings, fmt.Sprintf("left out a value of %s: %v", v.Evidence.Release(), err))
			}
			continue
		}
		item := Item{v, data}
		if s.Known[field] == nil {
			s.Known[field] = map[string]bool{}
		}
		s.Known[field][item.Hex()] = s.Known[field][item.Hex()] || live
		if live {
			r.live[field] = append(r.live[field], item)
		} else if !slices.Contains(shape.Platform, field) {
			withdrawn[fmt.Sprintf("%s (%s)", v.Evidence.Release(), whyNotLive(v))] = true
		}
	}
	s.Withdrawn = slices.Sorted(maps.Keys(withdrawn))
	return slices.SortedFunc(maps.Values(byPayload), func(a, b *release) int { return site.CompareReleases(a.evidence, b.evidence) })
}

func whyNotLive(v site.Value) store.State {
	if v.State == store.Live {
		return store.Expired
	}
	return v.State
}

// complete gives a release the fields that it lacks. It returns no guest where a
// field has had values and has none left: leaving it out would end its check.
func (s *Set) complete(r *release, shape Shape, all []*release) ([]Guest, error) {
	guests := []Guest{{Release: r.evidence.Release(), Items: maps.Clone(r.live)}}
	for _, field := range slices.Concat(shape.Software, shape.Platform) {
		if len(r.live[field]) > 0 {
			continue
		}
		isPlatform, wanted := slices.Contains(shape.Platform, field), r.had[field]
		var givers []*release
		for _, other := range all {
			if isPlatform || !other.isGuest {
				if wanted = wanted || other.had[field]; len(other.live[field]) > 0 {
					givers = append(givers, other)
				}
			}
		}
		switch {
		case !wanted:
		case len(givers) == 0 || r.had[field]:
			s.Warnings = append(s.Warnings, fmt.Sprintf("left out %s, because no live value of %s goes with it", r.evidence.Release(), field))
			return nil, nil
		case isPlatform:
			var items []Item
			for _, giver := range givers {
				items = append(items, giver.live[field]...)
			}
			for _, g := range guests {
				g.Items[field] = items
			}
		case len(guests)*len(givers) > MaxEntries:
			return nil, ErrTooMany
		default:
			guests = pair(guests, field, givers, shape.Software)
		}
	}
	return guests, nil
}

// pair copies each guest that lacks a field for each giver, with all the software that the giver adds.
func pair(guests []Guest, field Field, givers []*release, software []Field) (paired []Guest) {
	for _, g := range guests {
		if len(g.Items[field]) > 0 {
			paired = append(paired, g)
			continue
		}
		for _, giver := range givers {
			items := maps.Clone(g.Items)
			for _, f := range software {
				if len(items[f]) == 0 && len(giver.live[f]) > 0 {
					items[f] = giver.live[f]
				}
			}
			paired = append(paired, Guest{g.Release, items})
		}
	}
	return paired
}

// Used returns the values that are in some guest, some of them more than once.
func (s *Set) Used() (values []site.Value) {
	for _, g := range s.Guests {
		for _, items := range g.Items {
			for _, item := range items {
				values = append(values, item.Value)
			}
		}
	}
	return values
}
