package measure

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
)

// Again measures the artifact that m records under name, and refuses with the reason
// artifact-mismatch unless every value and input digest comes out the same. Its
// warnings tell, among other things, of parts that the value does not cover.
//
// paths holds the file for each input by name, with "" for the kind's operand. Only
// these files decide, and none is written. After a mismatch, a dm-verity tree beside an
// image is read too, to say where the image differs. progress is as in [Request], and may be nil.
func Again(ctx context.Context, m *manifest.Manifest, name string, paths map[string]string, progress func(done, total int64)) (warnings []string, err error) {
	recorded, err := recordedUnder(m, name)
	if err != nil {
		return nil, err
	}
	if warnings, err = again(ctx, recorded, paths, progress); err != nil {
		return nil, fmt.Errorf("artifact %q: %w", name, err)
	}
	return warnings, nil
}

// recordedUnder returns every measurement that a store would hold under name, or
// a second one could hide behind the first.
func recordedUnder(m *manifest.Manifest, name string) (map[string]manifest.Measurement, error) {
	_, exact := m.Measurements[name]
	recorded, artifacts := map[string]manifest.Measurement{}, map[string]bool{}
	for key, measurement := range m.Measurements {
		artifact, _, _ := strings.Cut(key, "/")
		artifacts[artifact] = true
		if key == name || name != "" && measurement.Reference == name || !exact && strings.HasPrefix(key, name+"/") {
			recorded[key] = measurement
		}
	}
	switch {
	case len(m.Measurements) == 0:
		return nil, errors.New("there is no measurement to compare the artifact with")
	case len(recorded) == 0:
		return nil, input.Unknown("artifact", name, slices.Sorted(maps.Keys(artifacts)))
	}
	return recorded, nil
}

func again(ctx context.Context, recorded map[string]manifest.Measurement, paths map[string]string, progress func(done, total int64)) (warnings []string, err error) {
	var batches []*batch
	byID := map[string]*batch{}
	for _, key := range slices.Sorted(maps.Keys(recorded)) {
		m := recorded[key]
		if m.Kind == "" {
			said, err := againWithoutKind(ctx, key, m, paths, progress)
			if err != nil {
				return nil, err
			}
			warnings = append(warnings, said...)
			continue
		}
		kind, err := Lookup(m.Kind)
		if err != nil {
			return nil, fmt.Errorf("measurement %q may need a newer rvctl: %w", key, err)
		}
		id, err := batchID(kind, m)
		if err != nil {
			return nil, fmt.Errorf("measurement %q: %w", key, err)
		}
		if byID[id] == nil {
			byID[id] = &batch{kind: kind, recorded: recorded}
			batches = append(batches, byID[id])
		}
		byID[id].keys = append(byID[id].keys, key)
	}
	for _, b := range batches {
		if err := b.check(ctx, paths, progress); err != nil {
			return nil, err
		}
		// One artifact can make two batches, as a disk does with and without a phase.
		warnings = append(warnings, slices.DeleteFunc(b.warnings, func(w string) bool { return slices.Contains(warnings, w) })...)
	}
	return warnings, nil
}

// A batch is the measurements that differ only in the items of List flags, so that one run gives them all.
type batch struct {
	kind     Kind
	keys     []string
	recorded map[string]manifest.Measurement
	warnings []string
}

// batchID is equal for the measurements of one batch. It also keeps a manifest
// from choosing a file to read or an action to take.
func batchID(kind Kind, m manifest.Measurement) (string, error) {
	shared := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(m.Parameters)) {
		f, ok := kind.flag(name)
		if !ok || !f.Type.isParameter() {
			return "", fmt.Errorf("%q is no parameter of kind %s", name, kind.Name)
		}
		if shared[name] = m.Parameters[name]; f.Type == List {
			shared[name] = ""
		}
	}
	for name := range m.Inputs {
		if f, ok := kind.flag(name); name != kind.mainInput() && (!ok || f.Type != Input) {
			return "", fmt.Errorf("%q is no input of kind %s", name, kind.Name)
		}
	}
	return fmt.Sprintf("%q %q %q", kind.Name, shared, m.Inputs), nil
}

func (b *batch) first() manifest.Measurement { return b.recorded[b.keys[0]] }

// artifact is the NAME of --artifact NAME=PATH.
func (b *batch) artifact() string {
	key, reference := b.keys[0], b.first().Reference
	switch {
	case reference == "":
		return key
	case strings.HasPrefix(key, reference+"/"):
		return reference
	default:
		return key[:max(strings.LastIndex(key, "/"), 0)]
	}
}

func (b *batch) request(paths map[string]string) (Request, error) {
	main, inputs := b.kind.mainInput(), b.first().Inputs
	req := Request{Kind: b.kind.Name, Path: paths[""], Flags: map[string][]string{}}
	for _, name := range slices.Sorted(maps.Keys(paths)) {
		switch _, used := inputs[name]; {
		case name == "":
		case name == main && req.Path == "":
			req.Path = paths[name]
		case name == main:
			return req, fmt.Errorf("%s and %[1]s.%s name the same input; give one of them", b.artifact(), main)
		case used:
			req.Flags[name] = []string{paths[name]}
		default:
			names := append(slices.Collect(maps.Keys(inputs)), main)
			slices.Sort(names)
			return req, fmt.Errorf("%s was measured without an input %q; its inputs are: %s",
				b.artifact(), name, strings.Join(slices.Compact(names), ", "))
		}
	}

	var missing []string
	if req.Path == "" {
		missing = append(missing, fmt.Sprintf("--artifact %s.%s=PATH", b.artifact(), main))
	}
	for _, name := range slices.Sorted(maps.Keys(inputs)) {
		if name != main && req.Flags[name] == nil {
			missing = append(missing, fmt.Sprintf("--artifact %s.%s=PATH", b.artifact(), name))
		}
	}
	if len(missing) > 0 {
		return req, fmt.Errorf("%s was measured from more files; add %s", b.artifact(), strings.Join(missing, " "))
	}

	for _, key := range b.keys {
		for name, value := range b.recorded[key].Parameters {
			if f, _ := b.kind.flag(name); f.Type == List || req.Flags[name] == nil {
				req.Flags[name] = append(req.Flags[name], value)
			}
		}
	}
	return req, nil
}

func (b *batch) check(ctx context.Context, paths map[string]string, progress func(done, total int64)) error {
	req, err := b.request(paths)
	if err != nil {
		return err
	}
	req.Progress = progress
	j, err := newJob(req)
	if err != nil {
		return err
	}
	j.checking = true
	// A file that differs is a mismatch even if it is too damaged to measure.
	runErr := j.run(ctx)
	for _, name := range slices.Sorted(maps.Keys(b.first().Inputs)) {
		got, read := j.result.Inputs[name]
		if want := b.first().Inputs[name]; got != want && (read || runErr == nil) {
			path := req.Path
			if name != b.kind.mainInput() {
				path = paths[name]
			}
			if !read {
				return mismatch("%s is not the %s that %s was measured from, which has %s", path, name, b.artifact(), want)
			}
			return mismatch("%s is not the %s that %s was measured from: it has %s, the release says %s", path, name, b.artifact(), got, want)
		}
	}
	if runErr != nil {
		return runErr
	}
	// This comes first: an objection speaks to the publisher, of a file that may be anyone's.
	if m := b.first(); j.locate != nil && !agrees(j.result.Values[0], m) {
		where, _ := j.locate(ctx, m.Value)
		lines := append([]string{where}, j.result.Warnings...)
		return fmt.Errorf("%w\n%s", errDiffers(req.Path, j.result.Values[0], b.keys[0], m), strings.Join(lines, "\nNote: "))
	}
	if len(j.result.Objections) > 0 {
		return mismatch("%s", strings.Join(j.result.Objections, "; "))
	}

	b.warnings = j.result.Warnings

	values := map[string][]Value{}
	for _, v := range j.result.Values {
		id := b.items(v.Parameters)
		values[id] = append(values[id], v)
	}
	for _, key := range b.keys {
		m := b.recorded[key]
		found := values[b.items(m.Parameters)]
		if len(found) > 0 && found[0].reference != "" { // such names say as much as the values
			if !slices.ContainsFunc(found, func(v Value) bool { return v.reference == m.Reference && agrees(v, m) }) {
				return mismatch("%s does not give the value that the release has for %s", req.Path, key)
			}
			continue
		}
		if len(found) != 1 {
			return fmt.Errorf("the parameters of measurement %q do not give exactly one value", key)
		}
		if v := found[0]; !agrees(v, m) {
			return errDiffers(req.Path, v, key, m)
		}
	}
	return b.checkNoOthers(req.Path, j.result.Values)
}

// checkNoOthers refuses a listing with a digest that nobody signed, such as a second kernel on the disk.
func (b *batch) checkNoOthers(path string, values []Value) error {
	if b.kind.Name != "digest" {
		return nil // the other kinds compute more than a release need take
	}
	for _, v := range values {
		signed := func(key string) bool { return b.recorded[key].Reference == v.reference && agrees(v, b.recorded[key]) }
		if v.reference != "" && !slices.ContainsFunc(b.keys, signed) {
			return mismatch("%s has a value for %s that the release does not have", path, v.reference)
		}
	}
	return nil
}

// items spells out the parameters that tell the measurements of the batch apart.
func (b *batch) items(parameters map[string]string) string {
	var items []string
	for _, f := range b.kind.Flags {
		if _, recorded := b.first().Parameters[f.Name]; recorded && f.Type == List {
			items = append(items, parameters[f.Name])
		}
	}
	return fmt.Sprintf("%q", items)
}

func agrees(v Value, m manifest.Measurement) bool {
	return v.Algorithm == algorithmName(m.Algorithm) && v.Digest == strings.ToLower(m.Value)
}

func errDiffers(path string, v Value, key string, m manifest.Measurement) error {
	return mismatch("%s measures %s:%s, but the release says %s is %s:%s", path, v.Algorithm, v.Digest, key, m.Algorithm, m.Value)
}

func mismatch(format string, args ...any) error {
	return fault.Refuse("artifact-mismatch", format, args...)
}
