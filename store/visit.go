package store

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// maxMarks bounds the signers whose last number is kept. A keyless publisher has a new one at each tag.
const maxMarks = 256

// A Visit is what one look at a repository found. To follow a repository, verify its index, fetch and
// verify the bundles that the index lists, and give those and the Visit to one [Store.Import]. The store
// then refuses an index that goes back, and withdraws what the index has revoked or superseded.
type Visit struct {
	// Location names the place, and is the key of its [Source].
	Location string
	// Policy is the one under which Index was verified.
	Policy *verify.Policy
	// Index is nil if none was found or verified.
	Index *verify.Verified
	// Complete says that the index, or the lack of one, came with all the bundles that were asked for.
	Complete bool
	// Superseding are releases that the index lists as superseding their lower versions.
	Superseding []*verify.Selection
	// Replaced is the admin's word that the location now holds another repository.
	Replaced bool
	// Reset is the admin's word that what the index no longer lists as superseding or revoked was a mistake.
	Reset bool
	// Notes are the caller's own text, such as what it need not fetch again. They come
	// back in [Source.Notes], unless a listed release is skipped as a conflict.
	Notes string
}

// visit records a visit. It refuses an index that goes back, or that is of another repository than the last.
func (im *importer) visit(v Visit) error {
	known, err := im.sources(`WHERE location = $1`, v.Location)
	if err != nil {
		return err
	}
	var r *Repository
	if len(known) > 0 && (!v.Replaced || v.Index == nil && !v.Complete) {
		r = known[0].Repository
	}
	switch {
	case v.Index != nil:
		if r, err = im.repositoryOf(v, r); err != nil {
			return err
		}
		if err := im.takeIndex(r, v); err != nil {
			return err
		}
	case v.Complete && r != nil:
		return fault.Refuse("index-missing", "it has no index, and had number %d before; if that is meant, sync once with --accept-new-repository", r.Sequence)
	}
	im.visited = append(im.visited, visited{v, r})
	return nil
}

type visited struct {
	Visit
	repository *Repository
}

// leave comes after the import's changes, so that a revocation's own bundle gives the reason for what it withdraws.
func (im *importer) leave(v visited) error {
	if v.Index != nil {
		if err := im.retire(v.repository); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(im.skipped, func(e Event) bool { return e.Reason == "conflict" }) {
		v.Notes = ""
	}
	return im.exec(`INSERT INTO sources VALUES ($1, $2, 0, '', $3)
		ON CONFLICT (location) DO UPDATE SET repository = $2, notes = $3 WHERE sources.repository <> $2 OR sources.notes <> $3`, v.Location, cmp.Or(v.repository, &Repository{}).id, v.Notes)
}

// repositoryOf finds or adds the record of the index's repository. last is that of the location, or nil.
func (im *importer) repositoryOf(v Visit, last *Repository) (r *Repository, err error) {
	index := v.Index.Index()
	if index == nil || v.Index.Policy() != v.Policy {
		return nil, errors.New("store: a visit needs an index that was verified under its policy")
	}
	voucher := v.voucher()
	owner := im.publishers.same(voucher.Publisher)
	switch i := slices.IndexFunc(im.repositories, func(r *Repository) bool { return r.ID == index.Repository && owner[r.publisherRow] }); {
	case i >= 0 && (last == nil || last == im.repositories[i]):
		r = im.repositories[i]
	case last == nil:
		r = &Repository{ID: index.Repository, Superseding: map[string]*Evidence{}}
		if r.id, err = im.nextID("repositories"); err != nil {
			return nil, err
		}
		im.repositories = append(im.repositories, r)
	case last.ID == index.Repository && !last.isTrusted(v.Policy):
		r = last // its publisher has a new key, and nothing links that to the old one
	default:
		return nil, fault.Refuse("other-repository", "it serves the repository %.12s of %s, and served %.12s of %s before; if that is meant, sync once with --accept-new-repository",
			index.Repository, voucher.Publisher, last.ID, printable.Line(last.Publisher))
	}
	r.publisherRow, err = im.rowFor(voucher)
	return r, err
}

// voucher returns the index's publisher. Of several who share its signer, that is the one with this repository.
func (v Visit) voucher() verify.Voucher {
	vouchers := v.Index.Vouchers()
	i := slices.IndexFunc(vouchers, func(voucher verify.Voucher) bool {
		return slices.Contains(voucher.Publisher.Rule().Repositories, v.Location)
	})
	return vouchers[max(i, 0)]
}

func accepts(policy *verify.Policy, signer member) bool {
	return policy != nil && slices.ContainsFunc(policy.Publishers(), func(p *verify.Publisher) bool { return p.Accepts(signer.Signer, signer.Job) })
}

// isTrusted reports whether a policy still lists a signer of the last index.
func (r *Repository) isTrusted(policy *verify.Policy) bool {
	return slices.ContainsFunc(r.marks, func(m mark) bool { return m.Payload == r.Payload && accepts(policy, m.Signer) })
}

// forgetDistrusted drops what only signers said who have since left the policy. What their
// index has withdrawn stays so until a newer one says otherwise, or a replay could bring it back.
func (r *Repository) forgetDistrusted(policy *verify.Policy) {
	if !r.isTrusted(policy) {
		r.doubtful, r.Complete, r.freshUntil = true, false, never
	}
	maps.DeleteFunc(r.Superseding, func(_ string, e *Evidence) bool {
		return !slices.ContainsFunc(e.Signers, func(a verify.Attestation) bool { return accepts(policy, member{a.Signer, a.Job}) })
	})
}

// YieldsTo reports whether an index takes the place of all that the earlier ones said, as the
// first new one does after their signers have left the policy. Any other only adds to it.
func (r *Repository) YieldsTo(index *verify.Verified) bool {
	seen := slices.ContainsFunc(r.marks, func(m mark) bool { return m.Payload == index.Digest() })
	return !seen && (r.doubtful || !r.isTrusted(index.Policy()))
}

// checkOrder refuses an index that is not the last one, or a later one, by the signers who still count.
func (r *Repository) checkOrder(v Visit) error {
	sequence := v.Index.Index().Sequence
	for _, m := range slices.Backward(r.marks) {
		switch {
		case !accepts(v.Policy, m.Signer):
		case sequence < m.Sequence:
			return fault.Refuse("index-rollback", "it serves index %d, and the store has seen %d; it is out of date, or was put back", sequence, m.Sequence)
		case sequence == m.Sequence && v.Index.Digest() != m.Payload:
			return fault.Refuse("index-fork", "it serves another index %d than the one that the store has seen; tell its publisher", sequence)
		}
	}
	return nil
}

func (im *importer) takeIndex(r *Repository, v Visit) error {
	if err := r.checkOrder(v); err != nil {
		return err
	}
	r.forgetDistrusted(v.Policy)
	index := v.Index.Index()
	if v.Reset || r.YieldsTo(v.Index) {
		supersedes := superseding(index)
		maps.DeleteFunc(r.Superseding, func(_ string, e *Evidence) bool { return !supersedes[e.Payload] })
		r.Revoked, r.doubtful = nil, false
	}
	r.Complete = v.Complete || r.Complete && r.Payload == v.Index.Digest()
	for _, a := range v.voucher().Signers {
		signer := member{a.Signer, a.Job}
		r.marks = append(slices.DeleteFunc(r.marks, func(m mark) bool { return m.Signer == signer }), mark{signer, index.Sequence, v.Index.Digest()})
	}
	r.marks = r.marks[max(0, len(r.marks)-maxMarks):]
	for _, listed := range index.Revocations {
		r.Revoked = append(r.Revoked, listed.Revokes)
	}
	slices.Sort(r.Revoked)
	r.Revoked = slices.Compact(r.Revoked)
	if v.Complete || index.Expires.Before(r.freshUntil) {
		r.freshUntil = index.Expires
	}
	if err := im.raiseFloors(r, v); err != nil {
		return err
	}
	if err := im.keepIndex(r, v.Index); err != nil {
		return err
	}
	return im.saveRepository(r)
}

// keepIndex holds one index for each repository, since each repeats all that the last one said.
func (im *importer) keepIndex(r *Repository, v *verify.Verified) error {
	content, err := v.Bundle().Marshal()
	if err != nil || digestOf(content) == r.Bundle {
		return err
	}
	if err := im.exec(`DELETE FROM bundles WHERE digest = $1 AND digest NOT IN (SELECT bundle FROM repositories WHERE id <> $2)`, r.Bundle, r.id); err != nil {
		return err
	}
	index := v.Index()
	r.Sequence, r.Issued, r.Expires, r.Payload, r.Bundle = index.Sequence, index.Issued, index.Expires, v.Digest(), digestOf(content)
	return im.saveBundle(content)
}

func superseding(index *manifest.Index) map[string]bool {
	payloads := map[string]bool{}
	for _, listed := range index.Releases {
		payloads[listed.Payload] = listed.Supersedes
	}
	return payloads
}

// raiseFloors takes a release's word for its version, and the index's only for that it supersedes.
// So an index cannot retire a release in favour of one that its publisher's signers have not agreed on.
func (im *importer) raiseFloors(r *Repository, v Visit) error {
	supersedes := superseding(v.Index.Index())
	for _, selection := range v.Superseding {
		claims, err := im.claims(Change{Selection: selection})
		if err != nil {
			return err
		}
		for _, c := range claims {
			e, have := c.evidence, r.Superseding[c.evidence.ReleaseID]
			if !c.owner[r.publisherRow] || !supersedes[e.Payload] || e.Insecure != "" || have != nil && versions.Compare(e.Version, have.Version) <= 0 {
				continue
			}
			if err := im.saveEvidence(e); err != nil {
				return err
			}
			r.Superseding[e.ReleaseID] = e
		}
	}
	return nil
}

// checkIndexes refuses a release that an index of its publisher has revoked or retired.
func (im *importer) checkIndexes(c claim) error {
	for _, r := range im.repositories {
		if !c.binds(r.publisherRow) {
			continue
		}
		if err := r.checkRevoked(c.evidence); err != nil {
			return err
		}
		floor := r.Superseding[c.evidence.ReleaseID]
		if floor != nil && c.evidence.Version != "" && versions.Compare(c.evidence.Version, floor.Version) < 0 && !im.options.AllowRollback {
			return fault.Refuse("rollback", "its publisher's index says that %s supersedes %s; %s", floor.Release(), printable.Line(c.evidence.Version), rollbackHint)
		}
	}
	return nil
}

const listedAsRevoked = "its publisher's index lists a revocation"

func (r *Repository) checkRevoked(e *Evidence) error {
	if _, listed := slices.BinarySearch(r.Revoked, e.Payload); listed {
		return errRevoked(e, listedAsRevoked)
	}
	return nil
}

// retire withdraws what a repository's indexes have revoked or superseded. A revocation that
// they list takes effect even if the registry withholds it, as their signer could have signed it.
func (im *importer) retire(r *Repository) error {
	owner := im.publishers.linked(r.publisherRow)
	withdraw := func(records []Record, state State, cause string, by *Evidence) error {
		for _, record := range records {
			if !owner[record.Evidence.publisherRow] || by != nil && versions.Compare(record.Evidence.Version, by.Version) >= 0 {
				continue
			}
			event, err := im.withdraw(record, state, cause, cmp.Or(by, record.Evidence))
			if err != nil {
				return err
			}
			im.events = append(im.events, event)
		}
		return nil
	}
	for _, payload := range r.Revoked {
		records, err := im.records(`WHERE payload = $1 AND withdrawn = ''`, payload)
		if err := cmp.Or(err, withdraw(records, Revoked, revocationCause+listedAsRevoked, nil)); err != nil {
			return err
		}
	}
	for _, id := range slices.Sorted(maps.Keys(r.Superseding)) {
		records, err := im.records(`WHERE release_id = $1 AND withdrawn = '' AND version_key <> ''`, id)
		if err := cmp.Or(err, withdraw(records, Replaced, "superseded", r.Superseding[id])); err != nil {
			return err
		}
	}
	return nil
}

// distrustIndexes is a recheck's part for indexes. It has the next sync look at every bundle again.
func (t *tx) distrustIndexes(policy *verify.Policy) error {
	repositories, err := t.loadRepositories()
	if err != nil {
		return err
	}
	for _, r := range repositories {
		r.forgetDistrusted(policy)
		if err := t.saveRepository(r); err != nil {
			return err
		}
	}
	return t.exec(`UPDATE sources SET notes = ''`)
}
