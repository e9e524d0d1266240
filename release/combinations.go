package release

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/manifest"
)

// checkCombinations refuses a release that would lock out some of its own TDX guests.
// A guest must match every name of a release, so each boot has to give the same
// names, and a register's value from elsewhere would be in no combination.
func checkCombinations(m *manifest.Manifest) error {
	values := m.ReferenceValues()
	given := map[string]map[string]bool{} // the names of each boot
	var combined []string
	for _, v := range values {
		if m.Measurements[v.Key].Kind != "tdx" {
			continue
		}
		boot := bootOf(v)
		if given[boot] == nil {
			given[boot] = map[string]bool{}
		}
		given[boot][v.Name] = true
		if parts := names.Combined(v.Name); len(parts) > len(combined) {
			combined = parts
		}
	}
	if combined == nil {
		return nil
	}
	boots := slices.Sorted(maps.Keys(given))
	for _, boot := range boots[1:] {
		if !maps.Equal(given[boot], given[boots[0]]) {
			list := func(boot string) string { return strings.Join(slices.Sorted(maps.Keys(given[boot])), ", ") }
			return fmt.Errorf("a guest must match every name of a release, but %q gives %s and %q gives %s; "+
				"give both the same `value` list, or make two releases", boots[0], list(boots[0]), boot, list(boot))
		}
	}
	for _, v := range values {
		if slices.Contains(combined, v.Name) && m.Measurements[v.Key].Kind != "tdx" {
			return fmt.Errorf("no guest could match %q, since it is in none of the combinations of %s that the kind tdx gives; move it to a release of its own",
				v.Key, strings.Join(combined, ", "))
		}
	}
	return nil
}

// bootOf drops the name from a key such as guest/rtmr_1:memory=2G.
func bootOf(v manifest.Value) string {
	slash := strings.LastIndex(v.Key, "/")
	return v.Key[:slash] + strings.TrimPrefix(v.Key[slash+1:], v.Name)
}
