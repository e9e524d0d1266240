package contrast

import (
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/export/guests"
)

// alternativesMember lists further values of RTMR 0 that an entry accepts, one for each vCPU count.
const alternativesMember = "Rtmr0Alternatives"

// unfold reads an object as one entry for each RTMR 0 that it accepts, and at
// most room of them, so that every value is judged like the first.
func (l list) unfold(o object, room int) ([]entry, error) {
	e, err := l.parse(o)
	if err != nil || !l.hasAlternatives(e) {
		return []entry{e}, err
	}
	var alternatives []string
	if err := o.read(alternativesMember, &alternatives); err != nil {
		return nil, err
	}
	if len(alternatives) >= room {
		return nil, fmt.Errorf("%s takes the list past the limit of %d entries", alternativesMember, guests.MaxEntries)
	}
	e.object = e.with(alternativesMember, []string{})
	entries := []entry{e}
	for _, text := range alternatives {
		if digest := readDigest(guests.RTMR0, text); digest != "" {
			entries = append(entries, e.withDigest(guests.RTMR0, digest))
		}
	}
	return entries, nil
}

// fold renders the entries, and joins those that have the member and differ only in RTMR 0.
func (l list) fold(entries []entry) []object {
	var objects []object
	first, alternatives := map[string]int{}, map[int][]string{}
	for _, e := range entries {
		if digest := e.digests[guests.RTMR0]; digest != "" && l.hasAlternatives(e) {
			key := string(encode(l.render(e.withDigest(guests.RTMR0, ""))))
			if i, ok := first[key]; ok {
				alternatives[i] = append(alternatives[i], digest)
				continue
			}
			first[key] = len(objects)
		}
		objects = append(objects, l.render(e))
	}
	for i, digests := range alternatives {
		objects[i] = objects[i].with(alternativesMember, digests)
	}
	return objects
}

func (l list) hasAlternatives(e entry) bool {
	return slices.Contains(l.digests, guests.RTMR0) && e.has(alternativesMember)
}
