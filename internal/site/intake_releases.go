package site

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// A checkedRelease has a selection or a refusal.
type checkedRelease struct {
	selection *verify.Selection
	expired   bool
	refusal   error
}

func (in *intake) fetchRelease(l manifest.ListedRelease) (checkedRelease, error) {
	bundles, err := in.fetch(l.Bundle, l.Payload)
	if errors.Is(err, errLeftOut) {
		return checkedRelease{refusal: err}, nil
	}
	what := cmp.Or(l.Release.String(), l.Payload)
	i := slices.IndexFunc(bundles, func(b *manifest.Bundle) bool { return b.Digest() == l.Payload })
	if i < 0 {
		return checkedRelease{}, withheld(what, cmp.Or(err, errOtherContent))
	}
	checked := in.check(bundles[i])
	if s := checked.selection; s != nil {
		if r := s.Release(); s.Source().Revocation() != nil || r.ID != l.Release.ID || r.Version != l.Release.Version {
			return checkedRelease{}, withheld(what, errOtherContent)
		}
	}
	return checked, nil
}

func (in *intake) check(b *manifest.Bundle) (checked checkedRelease) {
	v, expired, err := verifyEvenIfExpired(in.policy, b, in.at)
	if err == nil {
		checked.selection, err = v.All()
	}
	if err == nil && !in.speaksFor(checked.selection.Vouchers()) {
		err = fault.Refuse("other-publisher", "it is signed by %s, and the repository is that of %s", v.Vouchers()[0].Publisher, in.publishers[0])
	}
	if err != nil {
		return checkedRelease{refusal: err}
	}
	checked.expired = expired
	return checked
}

func (in *intake) takeRelease(l manifest.ListedRelease, checked checkedRelease) {
	digest, release := l.Bundle, l.Release
	switch o := (outcome{Release: manifest.Release{ID: release.ID, Version: release.Version}}); {
	case checked.expired:
		in.settle(digest, outcome{}, nil, nil)
	case checked.refusal != nil:
		o.Payload, o.Reason, o.Detail = l.Payload, cmp.Or(fault.Reason(checked.refusal), "bad-release"), checked.refusal.Error()
		in.warn("left out %s: %s", cmp.Or(release.String(), digest), o.Detail)
		in.settle(digest, o, nil, nil)
	default:
		in.settle(digest, o, &in.releases, checked.selection)
	}
}

// proveFloors raises each id's floor to its highest superseding release that verifies, whether or not that is
// taken. Until one does, as while it waits for a second signer, the versions below it stay.
func (in *intake) proveFloors(index *manifest.Index, floors map[string]string) map[string]checkedRelease {
	byID := map[string][]manifest.ListedRelease{}
	for _, l := range index.Releases {
		floor, hasFloor := floors[l.Release.ID]
		if l.Supersedes && in.settled[l.Bundle].Reason == "" && (!hasFloor || versions.Compare(l.Release.Version, floor) > 0) {
			byID[l.Release.ID] = append(byID[l.Release.ID], l)
		}
	}
	proven := map[string]checkedRelease{}
	in.fail(repository.Each(slices.Collect(maps.Values(byID)), func(_ int, listed []manifest.ListedRelease) error {
		slices.SortFunc(listed, func(a, b manifest.ListedRelease) int { return versions.Compare(b.Release.Version, a.Release.Version) })
		for _, l := range listed {
			checked, err := in.fetchRelease(l)
			if err != nil {
				return err
			}
			in.mu.Lock()
			if proven[l.Bundle] = checked; checked.selection != nil {
				floors[l.Release.ID], in.superseding = l.Release.Version, append(in.superseding, checked.selection)
			} else if errors.Is(checked.refusal, errLeftOut) {
				in.unproven = append(in.unproven, l.Release)
			}
			in.mu.Unlock()
			if checked.selection != nil {
				break
			}
		}
		return nil
	}))
	return proven
}

// missing refuses if a release was left out that nothing newer of its id makes up for.
// So the old releases of a key that was dropped raise no alarm for ever.
func missing(outcomes map[string]outcome) error {
	newest := map[string]string{}
	var refused []outcome
	for _, o := range outcomes {
		if have, isTaken := newest[o.Release.ID]; o.Reason != "" {
			refused = append(refused, o)
		} else if o.Release.ID != "" && (!isTaken || versions.Compare(o.Release.Version, have) > 0) {
			newest[o.Release.ID] = o.Release.Version
		}
	}
	refused = slices.DeleteFunc(refused, func(o outcome) bool {
		have, isTaken := newest[o.Release.ID]
		return isTaken && versions.Compare(have, o.Release.Version) >= 0
	})
	if len(refused) == 0 {
		return nil
	}
	first := slices.MinFunc(refused, func(a, b outcome) int {
		return cmp.Or(cmp.Compare(a.Release.ID, b.Release.ID), versions.Compare(b.Release.Version, a.Release.Version), cmp.Compare(a.Detail, b.Detail))
	})
	what := cmp.Or(first.Release.String(), "a release that signs no id")
	if len(refused) > 1 {
		what += fmt.Sprintf(" (and %d more)", len(refused)-1)
	}
	return fault.Refuse(first.Reason, "the rest was taken, but not %s: %s", what, first.Detail)
}
