package store

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/verify"
)

// A Change is one step of an import.
type Change struct {
	Selection *verify.Selection
	// Refresh replaces instead of adding. For all of a release that signs a
	// version, it replaces that release's other versions, and what has no version
	// under its names. Otherwise it replaces all of the publisher's other values
	// under the selection's names.
	Refresh bool
	// Label names the change in errors, such as by its file.
	Label string
	// Optional skips a release that is revoked or would be a rollback, instead of refusing it.
	Optional bool
	// Listed is for an optional release that a repository offers and no one has named. It is
	// skipped also for a conflict, and the values that the store's admin has deleted stay so.
	Listed bool
}

// ImportOptions adjust one import.
type ImportOptions struct {
	// AllowRollback admits a version below the minimum version, and a replaced payload.
	// It never admits a revoked one.
	AllowRollback bool
	// DryRun returns what would change, and changes nothing.
	DryRun bool
	// AboutToLog lets a publisher rehearse an import before the step that cannot be undone. With DryRun,
	// a pinned policy then does not refuse a signed bundle only because it has no log entry yet.
	AboutToLog bool
	// Packs advance the store's log checkpoints, together with the changes or not at all.
	Packs []Pack
	// Visits record repositories' indexes, and withdraw what those have revoked or superseded.
	Visits []Visit
}

// An importer applies the changes of one import.
type importer struct {
	*tx
	options ImportOptions
	events  []Event
	skipped []Event
	visited []visited

	known  map[evidenceKey]*Evidence
	merges map[[2]*Evidence]*Evidence
	// replaced finds in events the values that this import's refreshes took out.
	// A later change may put one back, and then nothing has happened to it.
	replaced map[int64]int
	// ceilings has, by release id, a version from which on a refresh is below nothing
	// held. It spares a long list from reading all versions again for each item.
	ceilings map[string]string
	// ahead has the changes that are still to come, by their payload.
	ahead map[string][]Change
}

type evidenceKey struct {
	source    *verify.Verified
	publisher int64
	releaseID string
}

// A claim is a change as one publisher makes it.
type claim struct {
	Change
	evidence  *Evidence
	publisher *verify.Publisher // nil for unsigned values
	owner     owner
}

// binds reports whether the floors and revocations of a publisher's row apply to c.
// Unsigned values could be anyone's, so they obey everyone's.
func (c claim) binds(publisher int64) bool {
	return c.owner[publisher] || c.evidence.Insecure == verify.Unsigned
}

func (c claim) owns(r Record) bool { return c.owner[r.Evidence.publisherRow] }

// Import applies changes in order, all or none of them, and returns what happened.
func (s *Store) Import(ctx context.Context, changes []Change, o ImportOptions) (events []Event, err error) {
	err = s.write(ctx, func(t *tx) error {
		pinned, err := t.pinned()
		if err != nil {
			return err
		}
		if err := t.advance(pinned, o.Packs); err != nil {
			return err
		}
		im, err := newImporter(t, changes, o)
		if err != nil {
			return err
		}
		for _, visit := range o.Visits {
			if err := cmp.Or(pinned.Allows(visit.Policy, verify.Options{}), im.visit(visit)); err != nil {
				return input.FileError(visit.Location, err)
			}
		}
		for _, change := range changes {
			if err = pinned.admits(change.Selection, o.DryRun && o.AboutToLog); err == nil {
				err = im.skipIfPassed(change, im.apply(change))
			}
			if err != nil && change.Label != "" {
				return input.FileError(change.Label, err)
			} else if err != nil {
				return err
			}
		}
		if events, err = im.finish(); err == nil && (o.DryRun || !t.changed) { // so that no server reads the store again for nothing
			return errDryRun
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return events, nil
}

func newImporter(t *tx, changes []Change, o ImportOptions) (*importer, error) {
	im := &importer{
		tx: t, options: o, known: map[evidenceKey]*Evidence{}, merges: map[[2]*Evidence]*Evidence{},
		replaced: map[int64]int{}, ceilings: map[string]string{}, ahead: map[string][]Change{},
	}
	for _, change := range changes {
		if change.Selection == nil || change.Selection.Source() == nil {
			return nil, errors.New("store: a change needs a selection from package verify")
		}
		payload := change.Selection.Source().Digest()
		im.ahead[payload] = append(im.ahead[payload], change)
	}
	if err := im.meetPublishers(changes); err != nil {
		return nil, err
	}
	_, err := im.loadRepositories()
	return im, err
}

// meetPublishers settles who is who before any change is made.
func (im *importer) meetPublishers(changes []Change) error {
	all, err := im.loadPublishers()
	if err != nil {
		return err
	}
	before := len(all.rows)
	var policies []*verify.Policy
	meet := func(policy *verify.Policy, vouchers []verify.Voucher) error {
		if !slices.Contains(policies, policy) {
			policies = append(policies, policy)
		}
		for _, voucher := range vouchers {
			if _, err := im.rowFor(voucher); err != nil {
				return err
			}
		}
		return nil
	}
	for _, change := range changes {
		if vouchers := change.Selection.Vouchers(); len(vouchers) > 0 {
			err = cmp.Or(err, meet(change.Selection.Source().Policy(), vouchers))
		}
	}
	for _, visit := range im.options.Visits {
		var vouchers []verify.Voucher
		if visit.Index != nil {
			vouchers = visit.Index.Vouchers()
		}
		err = cmp.Or(err, meet(visit.Policy, vouchers))
	}
	if err != nil {
		return err
	}
	for _, policy := range policies {
		if err := im.adopt(policy); err != nil {
			return err
		}
	}
	if len(all.rows) > before {
		im.events, err = im.applyRevocations()
	}
	return err
}

// apply makes the change for each publisher whose rules allow it, of whom there must be one.
func (im *importer) apply(change Change) error {
	payload := change.Selection.Source().Digest()
	im.ahead[payload] = im.ahead[payload][1:]
	claims, err := im.claims(change)
	if err != nil {
		return err
	}
	var refusal error
	applied := false
	for _, c := range claims {
		if c.Selection.Source().Revocation() != nil {
			err = im.revoke(c)
		} else if err = im.check(c); err == nil {
			err = im.release(c)
		}
		if err != nil && fault.Reason(err) == "" {
			return err
		}
		refusal, applied = cmp.Or(refusal, err), applied || err == nil
	}
	if applied {
		return nil
	}
	return refusal
}

func (im *importer) claims(change Change) ([]claim, error) {
	vouchers := change.Selection.Vouchers()
	if len(vouchers) == 0 {
		return []claim{{change, im.evidenceFor(change, unsignedPublisher, nil), nil, owner{unsignedPublisher: true}}}, nil
	}
	claims := make([]claim, len(vouchers))
	for i, voucher := range vouchers {
		id, err := im.rowFor(voucher)
		if err != nil {
			return nil, err
		}
		claims[i] = claim{change, im.evidenceFor(change, id, voucher.Signers), voucher.Publisher, im.publishers.same(voucher.Publisher)}
	}
	return claims, nil
}

// evidenceFor returns evidence that is stored only once something needs it.
func (im *importer) evidenceFor(change Change, publisher int64, signers []verify.Attestation) *Evidence {
	source, release := change.Selection.Source(), change.Selection.Release()
	key := evidenceKey{source, publisher, release.ID}
	if im.known[key] == nil {
		im.known[key] = &Evidence{
			ReleaseID: release.ID, Version: release.Version, Payload: source.Digest(),
			Signers: signers, Insecure: source.Insecure(), publisherRow: publisher, unsaved: source.Bundle(),
		}
		im.publishers.identify(im.known[key])
	}
	return im.known[key]
}

func (im *importer) note(action Action, cause string, evidence *Evidence, r Record) {
	im.events = append(im.events, Event{Time: im.now, Action: action, Cause: cause, Evidence: evidence, Record: r})
}

// finish writes the evidence, bars and history of the events that no later change undid.
func (im *importer) finish() ([]Event, error) {
	for _, v := range im.visited {
		if err := im.leave(v); err != nil {
			return nil, err
		}
	}
	events := slices.DeleteFunc(im.events, func(e Event) bool { return e.Action == "" })
	for _, e := range events {
		if e.Action == Unchanged {
			continue
		}
		if err := im.saveEvidence(e.Evidence); err != nil {
			return nil, err
		}
		if err := im.saveBar(e); err != nil {
			return nil, err
		}
	}
	return slices.Concat(events, im.skipped), im.remember(events)
}
