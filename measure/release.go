package measure

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/manifest"
)

// ForRelease measures an artifact and returns its entries for a manifest, by key.
// It refuses a result with objections, and algorithms other than sha256 and sha384.
//
// One value has the key name. Several have the keys name/LABEL, so the keys tell
// which artifact gave them, and Reference says where the store keeps them:
//   - Alternatives, such as the digests for 1 to 8 vCPUs, all feed name.
//   - Registers each feed name_LABEL, such as snp_pcr11. If name is that of the
//     kind, they feed LABEL alone, such as pcr11 or rtmr_1, even if there is only one.
//   - The values of the kind tdx always feed their well-known names, such as rtmr_1.
//   - The values of a RIM have names of their own, which say what they are for.
func ForRelease(ctx context.Context, name string, req Request) (measurements map[string]manifest.Measurement, warnings []string, err error) {
	j, err := newJob(req)
	if err != nil {
		return nil, nil, err
	}
	for _, f := range j.kind.Flags {
		if f.Type == ActionText && j.text(f.Name) != f.Default {
			return nil, nil, fmt.Errorf("%s is a flag of the measure command only; leave it out of a release", f.Name)
		}
	}
	j.releasing = true
	if err := j.run(ctx); err != nil {
		return nil, nil, err
	}
	result := j.result
	if len(result.Objections) > 0 {
		return nil, nil, fault.Refuse("unfit-artifact", "%s", strings.Join(result.Objections, "; "))
	}
	measurements = make(map[string]manifest.Measurement, len(result.Values))
	for _, v := range result.Values {
		if v.Algorithm != "sha256" && v.Algorithm != "sha384" {
			return nil, nil, fmt.Errorf("the value is a %s digest, but a manifest carries only sha256 and sha384", v.Algorithm)
		}
		m := manifest.Measurement{
			Algorithm:  v.Algorithm,
			Value:      v.Digest,
			Kind:       result.Kind,
			Parameters: v.Parameters,
			Inputs:     maps.Clone(result.Inputs),
		}
		key := name + "/" + v.Label
		switch {
		case v.reference != "":
			m.Reference = v.reference
		case v.register && name == result.Kind:
			m.Reference = v.registerName()
		case v.register && result.takesPrefix(name):
			m.Reference = name + "_" + v.registerName()
		case len(result.Values) == 1:
			key = name
		default:
			m.Reference = name
		}
		measurements[key] = m
	}
	return measurements, result.Warnings, nil
}

// takesPrefix reports whether an artifact's name goes in front of those of its registers.
// A lone register takes the whole name, unless it is a disk's and the name is a prefix such as snp.
func (r Result) takesPrefix(name string) bool {
	first := r.Values[0].registerName()
	return slices.ContainsFunc(r.Values, func(v Value) bool { return v.registerName() != first }) ||
		r.Kind == "disk" && names.Lookup(name+"_"+first).Known()
}

// registerName is the same for the alternatives of one register, such as the phases of PCR 11.
func (v Value) registerName() string {
	name, _, _ := strings.Cut(v.Label, "/")
	return name
}
