package site

import (
	"cmp"
	"context"
	"fmt"
	"maps"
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
	// Measurement is how the value was measured, once [AddMeasurements] has looked.
	Measurement manifest.Measurement
}

// LiveAt reports whether a policy may see the value at a time.
func (v Value) LiveAt(at time.Time) bool {
	return (v.State == store.Live || v.State == store.Expired) && at.Before(v.Expires)
}

// IsDeleted reports whether the store's admin has deleted the value's name.
func (v Value) IsDeleted() bool { return v.State == store.Deleted }

// Load returns every value of a store, by name and then by release. The result
// stays right until the store is written to.
func Load(ctx context.Context, s *store.Store) ([]Value, error) {
	records, err := s.List(ctx, store.Query{All: true})
	return sorted(records), err
}

// sorted gives stores with the same releases the same output, in whatever order they imported them.
func sorted(records []store.Record) []Value {
	values := make([]Value, len(records))
	for i, r := range records {
		values[i].Record = r
		values[i].Expires = r.LiveUntil() // so that every reader and export ends a value with its index
	}
	slices.SortStableFunc(values, func(a, b Value) int {
		if a.Name != b.Name {
			return cmp.Compare(a.Name, b.Name)
		}
		return CompareReleases(a.Evidence, b.Evidence)
	})
	return values
}

// AddMeasurements reads the values' bundles, for the parameters that a record does not hold.
func AddMeasurements(ctx context.Context, s *store.Store, values []Value) error {
	byBundle := map[string]map[string]manifest.Measurement{}
	for i, v := range values {
		if v.Kind == "" || v.Evidence.Bundle == "" {
			continue
		}
		measurements, known := byBundle[v.Evidence.Bundle]
		if !known {
			var err error
			// A recheck drops an edited bundle, and its values, none of them live, stay on record.
			if measurements, err = readMeasurements(ctx, s, v.Evidence.Bundle); err != nil && (v.State == store.Live || verify.Retryable(err)) {
				return err
			} else if err == nil {
				byBundle[v.Evidence.Bundle] = measurements
			}
		}
		values[i].Measurement = measurements[v.Key]
	}
	return nil
}

func readMeasurements(ctx context.Context, s *store.Store, digest string) (map[string]manifest.Measurement, error) {
	content, err := s.Bundle(ctx, digest)
	if err != nil {
		return nil, err
	}
	m := &manifest.Manifest{}
	bundle, err := manifest.ParseBundle(content)
	if err == nil && bundle.PayloadType == manifest.ReleaseType {
		m, err = manifest.Parse(bundle.Payload)
	}
	if err != nil {
		return nil, fmt.Errorf("the stored bundle %s: %w; run rvctl values recheck", digest, err)
	}
	return m.Measurements, nil
}

// CompareReleases orders releases by id and version.
func CompareReleases(a, b *store.Evidence) int {
	return cmp.Or(cmp.Compare(a.ReleaseID, b.ReleaseID), versions.Compare(a.Version, b.Version), cmp.Compare(a.Payload, b.Payload))
}

// Pooled returns the names to which publishers give different live values, though a guest must
// satisfy each of them. A flat list of values lets it satisfy any one.
func Pooled(live []Value) (pooled []string) {
	type party struct {
		group     string
		publisher int64
	}
	byName := map[string]map[party]map[string]bool{}
	for _, v := range live {
		p := party{group: v.Evidence.Group}
		if p.group == "" {
			p.publisher = v.Evidence.PublisherID
		}
		if byName[v.Name] == nil {
			byName[v.Name] = map[party]map[string]bool{}
		}
		if byName[v.Name][p] == nil {
			byName[v.Name][p] = map[string]bool{}
		}
		byName[v.Name][p][v.JSON] = true
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		sets := slices.Collect(maps.Values(byName[name]))
		if slices.ContainsFunc(sets, func(set map[string]bool) bool { return !maps.Equal(set, sets[0]) }) {
			pooled = append(pooled, name)
		}
	}
	return pooled
}
