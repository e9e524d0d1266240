package command

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
)

// RegisterArtifacts adds the --artifact flag, for [Env.MeasureAgain].
func RegisterArtifacts(cmd *cobra.Command, artifacts *[]string) {
	cmd.Flags().StringArrayVar(artifacts, "artifact", nil, "measure `NAME=PATH` again and compare; NAME.INPUT=PATH gives a further input; repeatable")
}

// MeasureAgain checks each --artifact flag, and returns the artifacts' names.
func (a *Env) MeasureAgain(ctx context.Context, m *manifest.Manifest, flags []string) ([]string, error) {
	if len(flags) > 0 && (m == nil || len(m.Measurements) == 0) {
		return nil, errors.New("--artifact has nothing to compare with: the payload holds no measurements")
	}
	byName := map[string]map[string]string{}
	for _, flag := range flags {
		label, path, ok := strings.Cut(flag, "=")
		if !ok || path == "" {
			return nil, fmt.Errorf("--artifact %q should be NAME=PATH", flag)
		}
		name, inputName := splitInput(m, label)
		if byName[name] == nil {
			byName[name] = map[string]string{}
		}
		if _, twice := byName[name][inputName]; twice {
			return nil, fmt.Errorf("--artifact names %q twice", label)
		}
		byName[name][inputName] = path
	}
	names := slices.Sorted(maps.Keys(byName))
	for _, name := range names {
		update, finish := a.Progress(name)
		warnings, err := measure.Again(ctx, m, name, byName[name], update)
		finish()
		if err != nil {
			return nil, err
		}
		for _, warning := range warnings {
			a.Warn("%s: %s", name, warning)
		}
	}
	return names, nil
}

// splitInput reads NAME or NAME.INPUT. A name may have dots of its own.
func splitInput(m *manifest.Manifest, label string) (name, inputName string) {
	recorded := func(name string) bool {
		for key, measurement := range m.Measurements {
			if key == name || measurement.Reference == name || strings.HasPrefix(key, name+"/") {
				return true
			}
		}
		return false
	}
	if dot := strings.LastIndex(label, "."); dot >= 0 && !recorded(label) && recorded(label[:dot]) {
		return label[:dot], label[dot+1:]
	}
	return label, ""
}

// AsManifest lets the subjects of a SLSA statement be shown, compared and measured like a release.
func AsManifest(r manifest.Release, values []manifest.Value) *manifest.Manifest {
	m := &manifest.Manifest{Release: r, Measurements: map[string]manifest.Measurement{}}
	for _, value := range values {
		if m.Measurements[value.Key].Algorithm != "sha256" {
			m.Measurements[value.Key] = manifest.Measurement{Algorithm: value.Algorithm, Value: value.String()}
		}
	}
	return m
}
