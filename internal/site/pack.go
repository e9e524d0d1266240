package site

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// PackLocation is the source that stands for packs. Followed by ":" and a repository's id, it stands for that index in them.
const PackLocation = "pack"

// A labelledPack waits for the store, which knows what earlier packs brought.
type labelledPack struct {
	*audit.Pack
	label   string
	refresh bool
	// unproven has, by location, the superseding releases that it leaves out.
	unproven map[string][]manifest.Release
}

// addPack keeps the revocations of a pack that fails.
func (im *Import) addPack(label string, data []byte, refresh bool) error {
	pack, err := im.Auditor.OpenPack(data)
	if err != nil {
		for _, v := range im.Auditor.PackedRevocations(data) {
			im.addFound(label, v)
		}
		return input.FileError(label, err)
	}
	im.packs, im.Store.Packs = append(im.packs, labelledPack{pack, label, refresh, map[string][]manifest.Release{}}), append(im.Store.Packs, pack)
	if len(pack.Checkpoints()) == 0 {
		im.warn("%s was made without reading a log, so each bundle is verified by itself, and no log's history is checked", label)
	}
	for _, r := range pack.Distrusted {
		im.warn("%s: a revocation of %s is not kept, because the trust policy does not cover its signer or its log", label, cmp.Or(r.Release.String(), r.Revokes))
	}
	for _, v := range pack.Bundles {
		im.addFound(label, v)
	}
	return nil
}

// unpack adds a pack's releases and indexes. The error of one repository holds back only its own releases.
func (im *Import) unpack(pack labelledPack, sources []store.Source) (problems map[string]error, err error) {
	made := ""
	if !pack.Made.IsZero() {
		made = printable.Time(pack.Made)
	}
	im.Store.Visits = append(im.Store.Visits, store.Visit{Location: PackLocation, Policy: im.Policy, Notes: made})
	problems = map[string]error{PackLocation: nil}

	listed, first := map[string]bool{}, len(im.changes)
	for _, packed := range pack.Indexes {
		in := im.intakeOf(pack, packed)
		index := in.openIndex(packed.Bundle)
		if index == nil {
			return problems, in.failure
		}
		location := PackLocation + ":" + index.Index().Repository
		var held *store.Repository
		if i := slices.IndexFunc(sources, func(s store.Source) bool { return s.Location == location }); i >= 0 && !im.Store.AllowRollback {
			held = sources[i].Repository
		}
		if packed.Incomplete {
			in.fail(fault.Refuse("withheld", "the machine that made the pack did not get all that index %d lists; sync there, and make another", index.Index().Sequence))
		}
		in.takeListed(index, held)
		in.revocations = nil // the import has all of the pack's
		in.addTo(im, store.Visit{Location: location, Policy: im.Policy, Index: index, Reset: im.Store.AllowRollback})
		pack.unproven[location] = in.unproven
		for _, l := range index.Index().Releases {
			listed[l.Payload] = true
		}
		for _, warning := range slices.Sorted(slices.Values(append(in.warnings, in.dropped...))) {
			im.warn("%s: the repository of %s: %s", pack.label, in.publishers[0], warning)
		}
		if problems[location] = cmp.Or(in.failure, missing(in.outcomes)); problems[location] != nil {
			problems[location] = fmt.Errorf("the repository of %s: %w", in.publishers[0], problems[location])
		}
	}
	for _, v := range pack.Bundles {
		if v.Revocation() == nil && !listed[v.Digest()] {
			if err := im.add(v, store.Change{Optional: true}); errors.Is(err, verify.ErrUnnamed) {
				im.warn("%s: left out %s: %v", pack.label, v.Digest(), err)
			} else if err != nil {
				return problems, err
			}
		}
	}
	pack.order(im.changes[first:])
	return problems, im.checkCarried(pack, sources, problems)
}

// order has the releases replace others as they did on the far side, before any that came after them.
func (pack labelledPack) order(changes []store.Change) {
	for i, change := range changes {
		changes[i].Label, changes[i].Refresh = pack.label, pack.refresh || slices.Contains(pack.Refreshed, change.Selection.Source().Digest())
	}
	later := func(c store.Change) int { return map[bool]int{false: 1}[c.Refresh] }
	slices.SortStableFunc(changes, func(a, b store.Change) int {
		return cmp.Or(versions.Compare(a.Selection.Release().Version, b.Selection.Release().Version), cmp.Compare(later(a), later(b)))
	})
}

func (im *Import) intakeOf(pack labelledPack, packed audit.PackedIndex) *intake {
	byPayload, leftOut := map[string][]*manifest.Bundle{}, map[string]bool{}
	for _, v := range pack.Bundles {
		if r := v.Revocation(); r != nil {
			byPayload[r.Revokes] = append(byPayload[r.Revokes], v.Bundle())
		} else {
			byPayload[v.Digest()] = append(byPayload[v.Digest()], v.Bundle())
		}
	}
	for _, text := range packed.Superseding {
		if b, err := manifest.ParseBundle(text); err == nil {
			byPayload[b.Digest()] = append(byPayload[b.Digest()], b)
		}
	}
	for _, digest := range packed.LeftOut {
		leftOut[digest] = true
	}
	in := &intake{policy: im.Policy, at: cmp.Or(im.Options.At, time.Now())}
	in.fetch = func(digest, payload string) ([]*manifest.Bundle, error) {
		bundles := slices.Clone(byPayload[payload])
		distrusted := slices.ContainsFunc(pack.Distrusted, func(r manifest.Revocation) bool { return r.Revokes == payload })
		if (leftOut[digest] || distrusted) && !slices.ContainsFunc(bundles, func(b *manifest.Bundle) bool { return b.Digest() == payload }) {
			return nil, errLeftOut
		}
		return bundles, errNotPacked
	}
	in.wants = func(l manifest.ListedRelease) bool {
		if leftOut[l.Bundle] {
			in.warn("its index lists %s, which the pack leaves out", cmp.Or(l.Release.String(), l.Payload))
		}
		return !leftOut[l.Bundle]
	}
	return in
}

var errNotPacked = errors.New("it was taken out of the pack")

// checkCarried finds an index that earlier packs brought and this one lacks. That is refused if the
// pack stands for a store that has the publisher's releases, and may else be a pack from another machine.
func (im *Import) checkCarried(pack labelledPack, sources []store.Source, carried map[string]error) error {
	speaksOf := map[string]bool{}
	for _, v := range pack.Bundles {
		for _, voucher := range v.Vouchers() {
			speaksOf[voucher.Publisher.String()] = true
			for _, signer := range voucher.Signers {
				speaksOf[signer.String()] = true
			}
		}
	}
	for _, source := range sources {
		if _, isCarried := carried[source.Location]; isCarried || !strings.HasPrefix(source.Location, PackLocation+":") || source.Repository == nil {
			continue
		}
		err := fault.Refuse("index-missing", "it lacks the index of %s, which earlier packs had; if that is meant, run: rvctl sync --forget %s",
			printable.Line(source.Repository.Publisher), source.Location)
		if speaksOf[source.Repository.Publisher] && pack.OfStore {
			return err
		} else if speaksOf[source.Repository.Publisher] { // the pack's word is no proof, so `rvctl status` keeps it in view
			im.lacked[source.Location] = fmt.Errorf("%s: %w", pack.label, err)
		}
		im.warn("%s: %v", pack.label, err)
	}
	return nil
}

// checkLeftOver looks in the store, after the import, for what is live here and no longer on the far side.
func (im *Import) checkLeftOver(ctx context.Context, s *store.Store, events []store.Event, problems map[string]error) error {
	live, err := listAfter(ctx, s, store.Query{}, events)
	slices.SortFunc(live, func(a, b store.Record) int { return CompareReleases(a.Evidence, b.Evidence) })
	live = slices.CompactFunc(slices.DeleteFunc(live, func(r store.Record) bool { return r.State != store.Live }), func(a, b store.Record) bool { return a.Evidence.Payload == b.Evidence.Payload })
	for _, pack := range im.packs {
		replaced := map[string]bool{}
		for _, payload := range pack.Replaced {
			replaced[payload] = true
		}
		for _, r := range live {
			e := r.Evidence
			if replaced[e.Payload] {
				im.warn("%s is live here, and was replaced where %s was made; to follow, import its successor with --operation refresh, and --allow-rollback if that is older", e.Release(), pack.label)
			}
			for location, releases := range pack.unproven {
				if i := slices.IndexFunc(releases, func(s manifest.Release) bool {
					return s.ID == e.ReleaseID && versions.Compare(e.Version, s.Version) < 0
				}); i >= 0 {
					problems[location] = cmp.Or(problems[location], fault.Refuse("withheld", "%s leaves out %s, which supersedes %s, and so that stays live; sync where the pack is made, and make another",
						pack.label, releases[i], e.Release()))
				}
			}
		}
	}
	return err
}
