package site

import (
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
)

// Records returns what the policies of a version should see at a time, in the
// order of the names. A deleted name has no record.
func Records(values []Value, v trustee.Version, at time.Time) []rvps.Record {
	byName := map[string]rvps.Record{}
	encoded := make([]store.Record, len(values))
	for i, value := range values {
		encoded[i] = value.Record
		if value.IsDeleted() {
			continue
		}
		if encoded[i].State = store.Expired; !value.LiveAt(at) {
			continue
		}
		encoded[i].State, encoded[i].JSON = store.Live, encode(value, v)
		encoded[i].Bare = value.Bare && !v.TakesOnlyStrings()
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

// encode returns the JSON of one value as the claims of a version would have it.
func encode(value Value, v trustee.Version) string {
	decoded, err := claims.Decode([]byte(value.JSON))
	if err != nil {
		return `"` + store.NoMatch + `"` // only a damaged row is no JSON
	}
	if text, isText := decoded.(string); isText {
		if other := v.Encode(value.Name, value.Measurement, text); other != text {
			return claims.Text(other)
		}
	} else if v.TakesOnlyStrings() {
		return claims.Text(rvps.AsString(decoded))
	}
	return value.JSON
}
