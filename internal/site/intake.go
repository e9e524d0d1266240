package site

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// An intake works out what to take from one repository, whether a sync or a pack brings it.
//
// What the registry or the courier does wrong is a failure, after which only revocations
// are taken. A release that came whole and that this site's policy refuses is no
// failure: it is left out, and the others are taken.
type intake struct {
	policy *verify.Policy
	at     time.Time
	// publishers are those whose releases are taken here. Nil means any.
	publishers []*verify.Publisher
	// fetch returns the bundles of a listed manifest, among which is the payload or its revocation.
	fetch func(digest, payload string) ([]*manifest.Bundle, error)
	wants func(manifest.ListedRelease) bool
	// settled has the outcomes of an earlier visit that still hold, by the manifest's digest.
	settled map[string]outcome

	mu          sync.Mutex
	outcomes    map[string]outcome
	revocations []store.Change
	releases    []store.Change
	superseding []*verify.Selection
	warnings    []string
	// dropped are warnings that hold for as long as the index does.
	dropped []string
	// disputed are the manifests of releases that the store holds to be withdrawn, and this index does not.
	disputed []string
	// unproven are superseding releases that a pack has left out.
	unproven []manifest.Release
	failure  error
}

// An outcome is what became of a bundle. It has no Reason if the bundle was taken.
type outcome struct {
	Release manifest.Release `json:"release,omitzero"`
	Payload string           `json:"payload,omitempty"`
	Reason  string           `json:"reason,omitempty"`
	Detail  string           `json:"detail,omitempty"`
}

// errLeftOut is what fetch returns for a bundle that is known not to be there.
var errLeftOut = errors.New("left out")

func (in *intake) fail(err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.failure = fault.Worst(in.failure, err)
}

func (in *intake) warn(format string, args ...any) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.warnings = append(in.warnings, fmt.Sprintf(format, args...))
}

// isSettled carries an earlier outcome over, if there is one.
func (in *intake) isSettled(digest string) bool {
	o, settled := in.settled[digest]
	if settled {
		in.settle(digest, o, nil, nil)
	}
	return settled
}

func (in *intake) isTaken(digest string) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	_, taken := in.outcomes[digest]
	return taken
}

// settle records an outcome, and adds a selection, if there is one, to a list of changes.
func (in *intake) settle(digest string, o outcome, to *[]store.Change, selection *verify.Selection) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.outcomes == nil {
		in.outcomes = map[string]outcome{}
	}
	if in.outcomes[digest] = o; selection != nil {
		*to = append(*to, store.Change{Selection: selection, Optional: true, Listed: true})
	}
}

// verifyEvenIfExpired is for what still says something after its time: an index, and that a release supersedes.
func verifyEvenIfExpired(policy *verify.Policy, b *manifest.Bundle, at time.Time) (v *verify.Verified, expired bool, err error) {
	if v, err = policy.Verify(b, verify.Options{At: at}); fault.Reason(err) != "expired" { // the last thing that Verify looks at
		return v, false, err
	}
	e, _ := repository.NewEntry(b)
	if index, err := manifest.ParseIndex(b.Payload); b.PayloadType == manifest.IndexType && err == nil {
		e.Release.Expires = index.Expires
	}
	v, err = policy.Verify(b, verify.Options{At: e.Release.Expires.Add(-time.Second)})
	return v, true, err
}

// openIndex returns an index that verifies, also if it has expired, which is a failure.
func (in *intake) openIndex(data []byte) *verify.Verified {
	b, err := manifest.ParseBundle(data)
	if err != nil || b.PayloadType != manifest.IndexType {
		in.fail(fault.Refuse("bad-index", "what it serves as its index is none, or was edited"))
		return nil
	}
	v, expired, err := verifyEvenIfExpired(in.policy, b, in.at)
	switch {
	case err != nil:
		in.fail(fault.Refuse(cmp.Or(fault.Reason(err), "bad-index"), "its index: %v", err))
		return nil
	case !in.speaksFor(v.Vouchers()):
		in.fail(fault.Refuse("other-repository", "its index is signed by %s, and the trust policy lists it for %s", v.Vouchers()[0].Publisher, in.publishers[0]))
		return nil
	case expired:
		in.fail(errExpired(v.Index().Sequence, v.Index().Expires))
	}
	if in.publishers == nil {
		for _, voucher := range v.Vouchers() {
			in.publishers = append(in.publishers, voucher.Publisher)
		}
	}
	in.publishers = slices.DeleteFunc(in.publishers, func(p *verify.Publisher) bool {
		return !slices.ContainsFunc(v.Vouchers(), func(voucher verify.Voucher) bool { return voucher.Publisher == p })
	})
	return v
}

func errExpired(sequence int64, expires time.Time) error {
	return fault.Refuse("index-expired", "its index %d expired at %s, so a later revocation may be hidden; its publisher renews it with `rvctl index`",
		sequence, printable.Time(expires))
}

func (in *intake) speaksFor(vouchers []verify.Voucher) bool {
	return in.publishers == nil || slices.ContainsFunc(vouchers, func(v verify.Voucher) bool { return slices.Contains(in.publishers, v.Publisher) })
}

// takeListed takes what an index lists. held is what the store knows of the repository, or nil.
func (in *intake) takeListed(v *verify.Verified, held *store.Repository) {
	index, revoked := v.Index(), map[string]bool{}
	for _, listed := range index.Revocations {
		revoked[listed.Revokes] = true
	}
	in.fail(repository.Each(index.Revocations, in.takeListedRevocation))
	floors := map[string]string{}
	if held != nil && held.ID == index.Repository && !held.YieldsTo(v) {
		floors = in.compare(index, held, revoked)
	}
	if in.failure != nil {
		return
	}
	proven := in.proveFloors(index, floors)
	wanted := slices.DeleteFunc(slices.Clone(index.Releases), func(l manifest.ListedRelease) bool {
		floor, hasFloor := floors[l.Release.ID]
		retired := hasFloor && l.Release.Version != "" && versions.Compare(l.Release.Version, floor) < 0
		expired := !l.Release.Expires.IsZero() && !in.at.Before(l.Release.Expires)
		return revoked[l.Payload] || retired || expired || !in.wants(l) || in.isSettled(l.Bundle)
	})
	if in.failure != nil {
		return
	}
	in.fail(repository.Each(wanted, func(_ int, l manifest.ListedRelease) (err error) {
		checked, isProven := proven[l.Bundle]
		if !isProven {
			if checked, err = in.fetchRelease(l); err != nil {
				return err
			}
		}
		in.takeRelease(l, checked)
		return nil
	}))
}

// compare finds what an index has dropped of what the store holds, and returns the floors that need no new proof.
func (in *intake) compare(index *manifest.Index, held *store.Repository, revoked map[string]bool) (floors map[string]string) {
	drop := func(what, remedy string) {
		if index.Sequence >= held.Sequence {
			in.dropped = append(in.dropped, fmt.Sprintf("its index %d has dropped %s, which the store keeps; %s", index.Sequence, what, remedy))
		}
	}
	for _, payload := range held.Revoked {
		if !revoked[payload] {
			drop("the revocation of "+payload, "ask its publisher who signed that index")
		}
	}
	floors, listed := map[string]string{}, map[string]bool{}
	for _, l := range index.Releases {
		listed[l.Payload] = l.Supersedes
	}
	for id, e := range held.Superseding {
		if !trusts(in.policy, e) {
			continue
		}
		if listed[e.Payload] {
			floors[id] = e.Version
		} else {
			drop("that "+e.Release()+" supersedes", "if its publisher meant that, sync once with --allow-rollback")
		}
	}
	for _, l := range index.Releases {
		floor := held.Superseding[l.Release.ID]
		if _, isRevoked := slices.BinarySearch(held.Revoked, l.Payload); isRevoked || floor != nil && versions.Compare(l.Release.Version, floor.Version) < 0 {
			in.disputed = append(in.disputed, l.Bundle)
		}
	}
	return floors
}

// trusts reports whether a policy still lists one of the signers on record.
func trusts(policy *verify.Policy, e *store.Evidence) bool {
	return slices.ContainsFunc(policy.Publishers(), func(p *verify.Publisher) bool {
		return slices.ContainsFunc(e.Signers, func(a verify.Attestation) bool { return p.Accepts(a.Signer, a.Job) })
	})
}

func withheld(what string, err error) error {
	if verify.Retryable(err) || fault.IsLasting(err) {
		return err
	}
	return fault.Refuse("withheld", "its index lists %s, which it does not serve as listed: %v", what, err)
}

var errOtherContent = errors.New("the bundle holds something else")

// addTo hands the intake to an import. The visit has its location, policy, index and notes.
func (in *intake) addTo(im *Import, visit store.Visit) {
	byRelease := func(a, b store.Change) int {
		x, y := a.Selection.Release(), b.Selection.Release()
		return cmp.Or(cmp.Compare(x.ID, y.ID), versions.Compare(x.Version, y.Version), cmp.Compare(a.Selection.Source().Digest(), b.Selection.Source().Digest()))
	}
	slices.SortFunc(in.revocations, byRelease)
	slices.SortFunc(in.releases, byRelease)
	im.revocations = append(im.revocations, in.revocations...)
	if visit.Complete = in.failure == nil; visit.Complete {
		im.changes, visit.Superseding = append(im.changes, in.releases...), in.superseding
	}
	if visit.Location != "" {
		im.Store.Visits = append(im.Store.Visits, visit)
	}
}
