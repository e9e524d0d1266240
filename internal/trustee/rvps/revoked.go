package rvps

import (
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// RefuseRevoked keeps a job that still registers an old digest from undoing its
// revocation. A store bars a revoked payload, but anyone can put its values in
// another that is unsigned. held returns what the store has, and is called only for those.
func RefuseRevoked(changes []store.Change, held func() ([]Value, error)) error {
	var unsigned []manifest.Value
	for _, change := range changes {
		if change.Selection.Source().Insecure() == verify.Unsigned {
			unsigned = append(unsigned, change.Selection.Values()...)
		}
	}
	if len(unsigned) == 0 {
		return nil
	}
	values, err := held()
	if err != nil {
		return err
	}
	revoked := revokedValues(values, time.Now())
	for _, v := range unsigned {
		if revoked[v.Name] == nil {
			continue
		}
		if slices.ContainsFunc(Spellings(Value{Record: store.Record{Value: v}}), func(text string) bool { return revoked[v.Name][text] }) {
			return fault.Refuse("revoked", "the value %.100s of %.80q was revoked; only a signed release can bring it back", v.JSON, v.Name)
		}
	}
	return nil
}

// revokedValues returns, by name, the values that were revoked and that no other release has live.
func revokedValues(values []Value, now time.Time) map[string]map[string]bool {
	revoked := map[string]map[string]bool{}
	for _, v := range values {
		if v.State != store.Revoked && !v.ReleaseRevoked {
			continue
		}
		if revoked[v.Name] == nil {
			revoked[v.Name] = map[string]bool{}
		}
		for _, text := range Spellings(v) {
			revoked[v.Name][text] = true
		}
	}
	for _, v := range values {
		if revoked[v.Name] != nil && v.LiveAt(now) {
			for _, text := range Spellings(v) {
				delete(revoked[v.Name], text)
			}
		}
	}
	return revoked
}

// Spellings returns the JSON that the value has in each version's exports.
func Spellings(value Value) []string {
	all := map[string]bool{}
	for _, text := range []string{value.JSON, Encode(value, trustee.Newest), Encode(value, trustee.V013)} {
		if decoded, err := claims.Decode([]byte(text)); err == nil {
			all[claims.Text(decoded)] = true
		}
	}
	return slices.Sorted(maps.Keys(all))
}
