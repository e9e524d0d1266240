package match

import "slices"

// Parties returns the versions that supply or supplied a name, for each publisher or group that
// must be satisfied. Values with no release have the zero Origin, and count if no release has the name.
func (set *Set) Parties(name string) (parties [][]Origin) {
	has := func(v *version) bool {
		return slices.ContainsFunc(v.supplies, func(s *supply) bool { return s.row.Name == name })
	}
	for _, v := range set.versions { // which are in the order of their parties
		if !has(v) {
			continue
		}
		if last := len(parties) - 1; last >= 0 && parties[last][0].party() == v.party() {
			parties[last] = append(parties[last], v.Origin)
		} else {
			parties = append(parties, []Origin{v.Origin})
		}
	}
	if parties == nil && has(set.loose) {
		return [][]Origin{{{}}}
	}
	return parties
}
