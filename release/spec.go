package release

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
)

// A Spec says what a release consists of.
type Spec struct {
	Release   manifest.Release
	Artifacts []Artifact
	// Values holds reference values that are not measured, as any JSON.
	Values map[string]json.RawMessage
}

// An Artifact is one thing to measure.
type Artifact struct {
	// Name is the measurement's key, and its name in a store unless Reference is set.
	Name string
	// Reference lets several artifacts feed one name in a store.
	Reference string
	// Provenance must all hold before the artifact is measured.
	Provenance []Provenance
	measure.Request
}

// check finds the slips that need no measuring, which may take minutes.
func (s *Spec) check() error {
	if len(s.Artifacts)+len(s.Values) == 0 {
		return errors.New("the release has no artifacts and no values")
	}
	if len(s.Artifacts)+len(s.Values) > refvalue.MaxCount {
		return refvalue.ErrTooMany
	}
	seen := map[string]bool{}
	for _, artifact := range s.Artifacts {
		if err := refvalue.CheckName(artifact.Name); err != nil {
			return fmt.Errorf("an artifact of kind %q: %w", artifact.Kind, err)
		}
		if seen[artifact.Name] {
			return fmt.Errorf("two artifacts are named %q; to feed one name from both, rename them and give each `reference: %[1]s`", artifact.Name)
		}
		seen[artifact.Name] = true
		if _, err := measure.Lookup(artifact.Kind); err != nil {
			return fmt.Errorf("artifact %q: %w", artifact.Name, err)
		}
	}
	return nil
}

// Measure measures every artifact, and returns the manifest with any warnings.
func (s *Spec) Measure(ctx context.Context) (m *manifest.Manifest, warnings []string, err error) {
	if err := s.check(); err != nil {
		return nil, nil, err
	}
	m = &manifest.Manifest{Release: s.Release, Values: maps.Clone(s.Values), Measurements: map[string]manifest.Measurement{}}
	for _, name := range slices.Sorted(maps.Keys(m.Values)) {
		if m.Values[name], err = mendValue(name, m.Values[name]); err != nil {
			return nil, nil, err
		}
	}
	warnings = s.slips(m.Values)
	for _, artifact := range s.Artifacts {
		measurements, said, err := artifact.measureChecked(ctx)
		if err != nil {
			return nil, nil, fmt.Errorf("artifact %q: %w", artifact.Name, err)
		}
		for _, warning := range said {
			warnings = append(warnings, artifact.Name+": "+warning)
		}
		for key, measurement := range measurements {
			if _, taken := m.Measurements[key]; taken {
				return nil, nil, fmt.Errorf("two artifacts give a measurement named %q; rename one", key)
			}
			m.Measurements[key] = measurement
		}
		if len(m.Measurements) > refvalue.MaxCount {
			return nil, nil, refvalue.ErrTooMany
		}
	}
	if err := checkCombinations(m); err != nil {
		return nil, nil, err
	}
	return m, warnings, nil
}

// measureChecked returns the artifact's measurements under their names in a store, if they can match those names.
func (a Artifact) measureChecked(ctx context.Context) (map[string]manifest.Measurement, []string, error) {
	measurements, warnings, err := a.inItsForm().measureVouched(ctx)
	if err != nil {
		return nil, nil, err
	}
	for key, m := range measurements {
		if a.Reference != "" && a.Kind == "tdx" {
			return nil, nil, errors.New("the kind tdx gives its values their own names, so it cannot have a reference; remove it")
		}
		if a.Reference != "" && m.Reference != "" && m.Reference != a.Name {
			return nil, nil, errors.New("its registers have names of their own, so it cannot have a reference; choose one register")
		}
		m.Reference = cmp.Or(a.Reference, m.Reference)
		measurements[key] = m
	}
	misses, err := checkMeasurements(measurements)
	return measurements, append(warnings, misses...), err
}
