package store

import (
	"encoding/json"
	"strings"
)

// NoMatch stands in for the values of a name that has none left. Some Trustee
// policies pass a claim that has no reference value at all, so withdrawing the
// last one must not make the name vanish.
const NoMatch = "rvctl: every value was withdrawn"

// Resolve returns what a policy sees under each name, from records that were
// listed with [Query.All].
//
// That is the list of the name's distinct live values, or the value alone if
// there is one and every release gave it bare. A name with no live value has a
// list of [NoMatch], unless it was deleted.
func Resolve(records []Record) map[string]json.RawMessage {
	type values struct {
		list   []string
		listed bool
	}
	byName, seen := map[string]*values{}, map[[2]string]bool{}
	for _, r := range records {
		if r.State != Deleted && byName[r.Name] == nil {
			byName[r.Name] = &values{}
		}
		if r.State != Live {
			continue
		}
		v := byName[r.Name]
		v.listed = v.listed || !r.Bare
		if key := [2]string{r.Name, r.JSON}; !seen[key] {
			seen[key], v.list = true, append(v.list, r.JSON)
		}
	}
	resolved := make(map[string]json.RawMessage, len(byName))
	for name, v := range byName {
		switch {
		case len(v.list) == 0:
			resolved[name] = json.RawMessage(`["` + NoMatch + `"]`)
		case len(v.list) == 1 && !v.listed:
			resolved[name] = json.RawMessage(v.list[0])
		default:
			resolved[name] = json.RawMessage("[" + strings.Join(v.list, ",") + "]")
		}
	}
	return resolved
}
