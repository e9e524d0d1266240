package audit

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func hasID(v *verify.Verified, id string) bool {
	return id == "" || v.Holds(id) || id == v.Release().ID
}

// checkExpectations compares a verified payload with what the auditor was told it says.
func checkExpectations(v *verify.Verified, want Release) Step {
	values, err := wantedValues(v, want)
	if err != nil {
		return checkValue.stop(err)
	}
	var found []string
	if want.Value != "" {
		i := slices.IndexFunc(values, func(value manifest.Value) bool { return isValue(value, want.Value) })
		if i < 0 {
			return checkValue.stop(errOtherValue(values, want))
		}
		found = append(found, fmt.Sprintf("%s is %s", values[i].Name, values[i]))
	} else if want.ID != "" {
		found = append(found, "it has "+want.ID)
	}
	if len(want.Stored) > 0 {
		if err := holdsAll(v, want.Stored); err != nil {
			return checkValue.stop(err)
		}
		found = append(found, printable.Count(len(want.Stored), "value")+" of the store")
	}
	switch version := v.Release().Version; {
	case want.Version != "" && version != "":
		found = append(found, "the version is "+version)
	case want.Version != "" && len(found) > 0:
		found = append(found, "the payload names no version")
	case want.Version != "":
		return checkValue.skip("the payload names no version")
	case len(found) == 0:
		return checkValue.skip("no value was asked for")
	}
	return checkValue.pass("%s", strings.Join(found, "; "))
}

// wantedValues returns the values that want's ID and version pick.
func wantedValues(v *verify.Verified, want Release) ([]manifest.Value, error) {
	if version := v.Release().Version; want.Version != "" && version != "" && version != want.Version {
		return nil, fault.Refuse("version-mismatch", "version %q was asked for, but the signed version is %q", want.Version, version)
	}
	if !hasID(v, want.ID) {
		return nil, fault.Refuse("not-in-release", "the signed payload has no %q", want.ID)
	}
	if !v.Holds(want.ID) {
		return v.Values(), nil
	}
	// Select also knows the version of a statement that has only an index hash. Names are the next step's matter.
	if _, err := v.Select(itemFor(v, want)); err != nil && fault.Reason(err) != "name-not-allowed" {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(v.Values()), func(value manifest.Value) bool { return value.Key != want.ID && value.Name != want.ID }), nil
}

func itemFor(v *verify.Verified, want Release) verify.Item {
	item := verify.Item{ID: want.ID, Version: want.Version, SLSA: v.Manifest() == nil}
	if statement, err := intoto.Parse(v.Bundle().Payload); item.SLSA && err == nil {
		item.Type = statement.ArtifactType
	}
	return item
}

func isValue(value manifest.Value, typed string) bool {
	if value.Algorithm == "" {
		return value.JSON == typed || value.JSON == `"`+typed+`"`
	}
	digest, err := input.Hex(typed)
	return err == nil && hex.EncodeToString(digest) == value.String()
}

func errOtherValue(values []manifest.Value, want Release) error {
	if len(values) == 1 {
		return fault.Refuse("value-mismatch", "%.200s was asked for, but the signed value of %s is %s", want.Value, values[0].Name, values[0])
	}
	return fault.Refuse("value-mismatch", "%.200s is none of the %d signed values of %s", want.Value, len(values), cmp.Or(want.ID, "the payload"))
}

func holdsAll(v *verify.Verified, stored []manifest.Value) error {
	signed := map[string]bool{}
	for _, value := range v.Values() {
		signed[value.JSON] = true
	}
	for _, value := range stored {
		if !signed[value.JSON] {
			return fault.Refuse("value-mismatch", "the store has %s for %s, which the signed payload does not; the store was edited", value, value.Name)
		}
	}
	return nil
}

// checkNames checks that a signer may also set the names in question.
func checkNames(v *verify.Verified, want Release) Step {
	var err error
	vouchers := v.Vouchers()
	switch {
	case len(want.Stored) > 0:
		vouchers = slices.DeleteFunc(slices.Clone(vouchers), func(voucher verify.Voucher) bool {
			return slices.ContainsFunc(want.Stored, func(value manifest.Value) bool { return !voucher.Publisher.MaySet(value.Name) })
		})
		if len(vouchers) == 0 {
			err = fault.Refuse("name-not-allowed", "the trust policy does not let %s set the names that the store has from it", v.Vouchers()[0].Publisher)
		}
	case v.Holds(want.ID):
		_, err = v.Select(itemFor(v, Release{ID: want.ID}))
	default:
		_, err = v.All()
	}
	if fault.Reason(err) != "" { // any other error is of a statement whose values have no names yet
		return checkSigner.stop(err)
	}
	var signers []string
	for _, voucher := range vouchers {
		for _, signer := range voucher.Signers {
			if name := voucher.Publisher.Name(); name != "" {
				signers = append(signers, fmt.Sprintf("%s of %s", signer.Signer, name))
			} else {
				signers = append(signers, signer.String())
			}
		}
	}
	return checkSigner.pass("%s", strings.Join(signers, ", "))
}
