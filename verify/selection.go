package verify

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/manifest"
)

// A Selection is what may enter a store: values from a verified bundle, under
// their final names, with the publishers who may set those. For a revocation it
// has no values.
type Selection struct {
	source   *Verified
	release  manifest.Release
	values   []manifest.Value
	vouchers []Voucher
	whole    bool
}

// Source returns the verified bundle.
func (s *Selection) Source() *Verified { return s.source }

// Release returns the release that the values belong to.
func (s *Selection) Release() manifest.Release { return s.release }

// Values returns the values, under their names in the store.
func (s *Selection) Values() []manifest.Value { return s.values }

// Vouchers returns the publishers who signed and may set every name. It is
// empty only for unsigned values.
func (s *Selection) Vouchers() []Voucher { return s.vouchers }

// Whole reports whether the selection came from [Verified.All].
func (s *Selection) Whole() bool { return s.whole }

// PolicyDigest returns the [Policy.Digest] of the policy that admitted s, if there was one.
func (s *Selection) PolicyDigest() string {
	if s.source.policy == nil {
		return ""
	}
	return s.source.policy.digest
}

// ErrUnnamed reports values that only [Verified.Select] can give names to.
var ErrUnnamed = errors.New("the SLSA statement has several subjects, or no artifact type to name its values by; import it with set-reference-value-list")

// All selects everything in the bundle. A SLSA statement's one subject is named measurement.TYPE.SUBJECT.
func (v *Verified) All() (*Selection, error) {
	if v.index != nil {
		return nil, errors.New("is a repository's index, which holds no values; follow the repository with `rvctl sync`")
	}
	values := v.values
	if v.statement != nil {
		if v.statement.ArtifactType == "" || len(v.byID) > 1 { // each subject is a release, with its own order
			return nil, ErrUnnamed
		}
		values = slices.Clone(values)
		for i := range values {
			values[i].Name = slsaName(v.statement.ArtifactType, values[i].Key)
		}
	}
	return v.admit(&Selection{release: v.Release(), values: values, whole: true})
}

// An Item asks for part of a bundle, as an item of Trustee's reference value list does.
type Item struct {
	// SLSA says that the payload must be a SLSA statement, not a release manifest.
	SLSA bool
	// ID is a measurement's key or reference, a value's name, or a SLSA subject.
	ID string
	// Version, if set, must equal the signed version, where there is one.
	Version string
	// Type is the artifact's type, which is part of a SLSA value's name.
	Type string
	// Name, if set, is the name in the store.
	Name string
}

// Holds reports whether the bundle has a value with that [Item.ID].
func (v *Verified) Holds(id string) bool { return len(v.byID[id]) > 0 }

// Select selects the values that item asks for.
func (v *Verified) Select(item Item) (*Selection, error) {
	if item.SLSA && v.statement == nil || !item.SLSA && v.manifest == nil {
		want := map[bool]string{true: "a SLSA statement", false: "a release manifest"}[item.SLSA]
		return nil, fault.Refuse("payload-type", "the payload type is %s, where %s was asked for", v.bundle.PayloadType, want)
	}
	if !v.Holds(item.ID) {
		return nil, fault.Refuse("not-in-release", "%v", input.Unknown("id", item.ID, firstKeys(v.byID)))
	}
	s := &Selection{release: v.Release(), values: slices.Clone(v.byID[item.ID])}
	name := item.ID
	if item.SLSA {
		s.release.ID, name = item.ID, slsaName(item.Type, item.ID)
	}
	if err := v.checkVersion(item); err != nil {
		return nil, err
	}
	for i := range s.values {
		s.values[i].Name = cmp.Or(item.Name, name)
	}
	return v.admit(s)
}

func firstKeys(m map[string][]manifest.Value) []string {
	const most = 20
	keys := slices.Sorted(maps.Keys(m))
	return keys[:min(len(keys), most)]
}

func slsaName(artifactType, id string) string { return "measurement." + artifactType + "." + id }

func (v *Verified) checkVersion(item Item) error {
	switch signed := v.Release().Version; {
	case item.Version == "":
	case signed != "" && signed != item.Version:
		return fault.Refuse("version-mismatch", "version %q was asked for, but the signed version is %q", item.Version, signed)
	case signed == "" && item.SLSA && v.statement.IndexHash != "" && v.statement.IndexHash != intoto.IndexHash(item.ID, item.Version):
		return fault.Refuse("version-mismatch", "version %q was asked for, but the statement's index hash is of another", item.Version)
	}
	return nil
}

// admit keeps the publishers who may set all of s's names.
func (v *Verified) admit(s *Selection) (*Selection, error) {
	if v.bundle == nil {
		return nil, errors.New("verify: this Verified did not come from Policy.Verify")
	}
	for _, value := range s.values {
		if err := refvalue.CheckName(value.Name); err != nil {
			return nil, fmt.Errorf("%.80q: %w", value.Name, err)
		}
	}
	s.source = v
	var refusal error
	for _, voucher := range v.vouchers {
		publisher := voucher.Publisher
		if i := slices.IndexFunc(s.values, func(value manifest.Value) bool { return !publisher.MaySet(value.Name) }); i >= 0 {
			refusal = cmp.Or(refusal, fault.Refuse("name-not-allowed", "%s may not set the name %q; the trust policy allows it the names [%s]",
				publisher, s.values[i].Name, listNames(publisher.rule.Names)))
			continue
		}
		s.vouchers = append(s.vouchers, voucher)
	}
	if len(s.vouchers) == 0 && refusal != nil {
		return nil, refusal
	}
	return s, nil
}

// listNames quotes a name that would otherwise pass for several.
func listNames(names []string) string {
	shown := slices.Clone(names)
	for i, name := range shown {
		if strings.ContainsAny(name, ", ") {
			shown[i] = fmt.Sprintf("%q", name)
		}
	}
	return strings.Join(shown, ", ")
}
