package site

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/format/versions"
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
