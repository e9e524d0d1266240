package site

import (
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
)

// Records returns what the policies of a version should see at a time, in the
// order of the names. A deleted name has no record.
func Records(values []Value, v trustee.Version, at time.Time) []rvps.Record {
	byName := map[string]rvps.Record{}
	target := names.Target{Version: v}
	encoded := make([]store.Record, 0, len(values))
	for _, value := range values {
		record := value.Record
		if value.IsDeleted() {
			continue
		}
		if record.State = store.Expired; !value.LiveAt(at) {
			encoded = append(encoded, record)
			continue
		}
		record.State, record.Bare = store.Live, !target.Listed(value.Name, !value.Bare)
		for _, record.JSON = range encode(value.Record, target) {
			encoded = append(encoded, record)
		}
		r := byName[value.Name]
		if r.Expires.IsZero() || value.Expires.Before(r.Expires) {
			r.Expires = value.Expires
		}
		r.Insecure = r.Insecure || value.Evidence.Insecure != ""
		byName[value.Name] = r
	}
	resolved := store.Resolve(encoded)
	records := make([]rvps.Record, 0, len(resolved))
	for _, name := range slices.Sorted(maps.Keys(resolved)) {
		r := byName[name]
		r.Name, r.Value, r.Withdrawn = name, resolved[name], r.Expires.IsZero()
		records = append(records, r)
	}
	return records
}

// encode returns the JSON of each item that a value stands for, as the target's claims would have it.
func encode(r store.Record, target names.Target) (texts []string) {
	decoded, err := claims.Decode([]byte(r.JSON))
	if err != nil {
		return []string{`"` + store.NoMatch + `"`} // only a damaged row is no JSON
	}
	for _, item := range target.Spell(r.Name, r.Kind, r.Form, decoded) {
		if target.Version.TakesOnlyStrings() {
			item = rvps.AsString(item)
		}
		if text := claims.Text(item); text != claims.Text(decoded) {
			texts = append(texts, text)
		} else {
			texts = append(texts, r.JSON)
		}
	}
	return texts
}

// Resolve is [store.Resolve], with each least patch level spelled out as the levels that it allows.
func Resolve(records []store.Record) map[string]json.RawMessage {
	var spelled []store.Record
	for _, r := range records {
		item, _ := claims.Decode([]byte(r.JSON))
		if _, isLeast := names.Lookup(r.Name).Least(item); !isLeast {
			spelled = append(spelled, r)
			continue
		}
		r.Bare = false
		for _, r.JSON = range encode(r, names.Target{}) {
			spelled = append(spelled, r)
		}
	}
	return store.Resolve(spelled)
}
