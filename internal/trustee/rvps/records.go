// Package rvps turns a store into what Trustee's reference value provider holds,
// and reads and writes that provider's messages and files.
//
// [Load] reads the store, and [Records] gives each name as the policies of one
// Trustee version should see it. It is apart from package trustee so that
// appraising evidence does not depend on the store.
package rvps

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// A Value is a record of the store, live or not.
type Value struct {
	store.Record
	// Measurement is how the value was measured. It is zero where that is not known.
	Measurement manifest.Measurement
}

// LiveAt reports whether a policy may see the value at a time.
func (v Value) LiveAt(at time.Time) bool {
	return (v.State == store.Live || v.State == store.Expired) && at.Before(v.Expires)
}

// IsDeleted reports whether the store's admin has deleted the value's name.
func (v Value) IsDeleted() bool { return v.State == store.Deleted }

// Kinds remembers the measurements of stored bundles. A digest names a bundle's
// content, so one Kinds serves any number of calls to [Load].
type Kinds map[string]map[string]manifest.Measurement

// Load returns every value of a store, by name and then by release. The result
// stays right until the store is written to.
//
// Unless kinds is nil it also reads the bundles, for [Value.Measurement]. [Records]
// needs that only if the version [trustee.Version.EncodesByKind].
func Load(ctx context.Context, s *store.Store, kinds Kinds) ([]Value, error) {
	records, err := s.List(ctx, store.Query{All: true})
	if err != nil {
		return nil, err
	}
	values := make([]Value, len(records))
	for i, r := range records {
		values[i].Record = r
		if kinds == nil || r.Algorithm == "" || r.Evidence.Bundle == "" {
			continue
		}
		// A recheck drops an edited bundle, and its values, none of them live, stay on record.
		if err := kinds.read(ctx, s, r.Evidence.Bundle); err != nil && (r.State == store.Live || verify.Retryable(err)) {
			return nil, err
		}
		values[i].Measurement = kinds[r.Evidence.Bundle][r.Key]
	}
	// Stores with the same releases then give the same output, in whatever order they imported them.
	slices.SortStableFunc(values, func(a, b Value) int {
		if a.Name != b.Name {
			return cmp.Compare(a.Name, b.Name)
		}
		return CompareReleases(a.Evidence, b.Evidence)
	})
	return values, nil
}

// read notes a stored bundle's measurements, of which only a release manifest has any.
func (k Kinds) read(ctx context.Context, s *store.Store, digest string) error {
	if _, known := k[digest]; known {
		return nil
	}
	content, err := s.Bundle(ctx, digest)
	if err != nil {
		return err
	}
	m := &manifest.Manifest{}
	bundle, err := manifest.ParseBundle(content)
	if err == nil && bundle.PayloadType == manifest.ReleaseType {
		m, err = manifest.Parse(bundle.Payload)
	}
	if err != nil {
		return fmt.Errorf("the stored bundle %s: %w; run rvctl values recheck", digest, err)
	}
	k[digest] = m.Measurements
	return nil
}

// CompareReleases orders releases by id and version.
func CompareReleases(a, b *store.Evidence) int {
	return cmp.Or(cmp.Compare(a.ReleaseID, b.ReleaseID), versions.Compare(a.Version, b.Version), cmp.Compare(a.Payload, b.Payload))
}

// A Record is one name as a Trustee holds it.
type Record struct {
	Name string
	// Value is what a policy sees.
	Value json.RawMessage
	// Expires is the first time at which Value changes by itself. It is zero if Withdrawn.
	Expires time.Time
	// Withdrawn says that the name has no live value, so that Value is a list of [store.NoMatch].
	Withdrawn bool
	// Insecure says that a weaker mode let in one of the live values.
	Insecure bool
}

// Records returns what the policies of a version should see at a time, in the
// order of the names. A deleted name has no record.
func Records(values []Value, v trustee.Version, at time.Time) []Record {
	byName := map[string]Record{}
	encoded := make([]store.Record, len(values))
	for i, value := range values {
		encoded[i] = value.Record
		if value.IsDeleted() {
			continue
		}
		if encoded[i].State = store.Expired; !value.LiveAt(at) {
			continue
		}
		encoded[i].State, encoded[i].JSON = store.Live, Encode(value, v)
		encoded[i].Bare = value.Bare && !v.TakesOnlyStrings()
		r := byName[value.Name]
		if r.Expires.IsZero() || value.Expires.Before(r.Expires) {
			r.Expires = value.Expires
		}
		r.Insecure = r.Insecure || value.Evidence.Insecure != ""
		byName[value.Name] = r
	}
	resolved := store.Resolve(encoded)
	records := make([]Record, 0, len(resolved))
	for _, name := range slices.Sorted(maps.Keys(resolved)) {
		r := byName[name]
		r.Name, r.Value, r.Withdrawn = name, resolved[name], r.Expires.IsZero()
		records = append(records, r)
	}
	return records
}

// Encode returns the JSON of one value as the claims of a version would have it.
func Encode(value Value, v trustee.Version) string {
	decoded, err := claims.Decode([]byte(value.JSON))
	if err != nil {
		return `"` + store.NoMatch + `"` // only a damaged row is no JSON
	}
	if text, isText := decoded.(string); isText {
		if other := v.Encode(value.Name, value.Measurement, text); other != text {
			return claims.Text(other)
		}
	} else if v.TakesOnlyStrings() {
		return claims.Text(asString(decoded))
	}
	return value.JSON
}

// asString spells a value as the verifiers did when all claims were strings.
func asString(value any) string {
	if flag, isFlag := value.(bool); isFlag {
		value = trustee.V013.SNPSpelling().Flag(flag)
	}
	if text, isText := value.(string); isText {
		return text
	}
	return claims.Text(value)
}

// Map returns the records' values by name, which is what a query for all names answers.
func Map(records []Record) map[string]json.RawMessage {
	byName := make(map[string]json.RawMessage, len(records))
	for _, r := range records {
		byName[r.Name] = r.Value
	}
	return byName
}
