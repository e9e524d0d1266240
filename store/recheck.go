package store

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// RecheckOptions adjust [Store.Recheck].
type RecheckOptions struct {
	// Verify has the clock, and the weaker modes whose values are still tolerated.
	Verify verify.Options
	// Prune withdraws every value that fails, puts back minimum versions and revocations,
	// and drops edited bundles.
	Prune bool
}

// A Finding is something that does not stand up to a recheck.
type Finding struct {
	// Record is the value. For a minimum version, a revocation or a bundle, it has only its Evidence.
	Record Record
	// Reason is "edited" for a row that differs from its bundle or its history,
	// and otherwise the reason for which its bundle is refused today.
	Reason string
	Detail string

	// prune sets the matter right, and returns the event for the history.
	prune func(cause string) (Event, error)
}

// A RecheckResult says what was checked and what failed.
type RecheckResult struct {
	// Values and Bundles count the live values and the bundles behind them.
	Values, Bundles int
	Findings        []Finding
}

// Recheck verifies the bundle behind every value that is not withdrawn again under policy, and
// compares every row with its bundle and its history. It has SQLite check its file,
// and contacts no log.
func (s *Store) Recheck(ctx context.Context, policy *verify.Policy, o RecheckOptions) (result *RecheckResult, err error) {
	transact := s.read
	if o.Prune {
		transact = s.write
	}
	err = transact(ctx, func(t *tx) error {
		if err := t.checkFile(o.Prune); err != nil {
			return err
		}
		pinned, err := t.pinned()
		if err != nil {
			return err
		}
		if err := pinned.Allows(policy, o.Verify); err != nil {
			return err
		}
		if o.Prune {
			if err := t.adopt(policy); err != nil {
				return err
			}
		}
		if result, err = t.recheck(policy, o.Verify); err != nil || !o.Prune {
			return err
		}
		return t.prune(policy, result.Findings, "values recheck")
	})
	return result, err
}

func (t *tx) prune(policy *verify.Policy, findings []Finding, cause string) error {
	if err := t.distrustIndexes(policy); err != nil {
		return err
	}
	events := make([]Event, len(findings))
	for i, finding := range findings {
		var err error
		if events[i], err = finding.prune(cause + ": " + finding.Reason); err != nil {
			return err
		}
	}
	return t.remember(events)
}

// A rechecker verifies each bundle once.
type rechecker struct {
	*tx
	policy  *verify.Policy
	options verify.Options
	bundles map[bundleUse]*checkedBundle
	result  RecheckResult
}

type bundleUse struct {
	digest string
	live   bool
}

type checkedBundle struct {
	*verify.Verified
	values map[manifest.Value]bool // without their names, which a list may have chosen
	err    error
}

func (t *tx) recheck(policy *verify.Policy, o verify.Options) (*RecheckResult, error) {
	o.At = cmp.Or(o.At, t.now)
	if err := t.loadEvidence(``); err != nil {
		return nil, err
	}
	history, err := t.events(``)
	if err != nil {
		return nil, err
	}
	c := &rechecker{tx: t, policy: policy, options: o, bundles: map[bundleUse]*checkedBundle{}}
	for _, step := range []func([]Event) error{c.checkValues, c.checkFloors, c.checkBars, c.checkBundles} {
		if err := step(history); err != nil {
			return nil, err
		}
	}
	return &c.result, nil
}

func (c *rechecker) checkValues(history []Event) error {
	records, err := c.records(``)
	if err != nil {
		return err
	}
	unseen, dated := lastChanges(history), lastDatings(history)
	for _, r := range records {
		if r.id == 0 { // to save, that is no row yet
			return c.store.damaged(errors.New("a value has no id"))
		}
		last, live := unseen[r.id], r.stateAt(c.options.At) == Live
		delete(unseen, r.id)
		if live {
			c.result.Values++
		}
		var err error
		if !slices.Equal(r.arguments(), last.Record.arguments()) {
			err = edited("the row is not as its history left it")
		} else if r.withdrawn == "" {
			err = c.check(r, dated[r.id].Time)
		}
		if fault.Reason(err) != "" {
			c.reportValue(r, cmp.Or(last.Record, r), err)
		} else if err != nil {
			return err
		}
	}
	for _, id := range slices.Sorted(maps.Keys(unseen)) {
		c.reportValue(unseen[id].Record, unseen[id].Record, edited("the row was removed"))
	}
	return nil
}

// lastDatings returns the event that gave each value its expiry, by the value's id.
func lastDatings(history []Event) map[int64]Event {
	last := map[int64]Event{}
	for _, e := range history {
		if e.Action != Reproved || !e.Record.Expires.Equal(last[e.Record.id].Record.Expires) {
			last[e.Record.id] = e
		}
	}
	return last
}

// reportValue has prune withdraw the value as history knows it. So a row that was
// removed or renamed still leaves its name with a value that cannot match.
func (c *rechecker) reportValue(found, recorded Record, refusal error) {
	c.report(found, refusal, func(cause string) (Event, error) {
		state := Untrusted
		if slices.Contains([]State{Replaced, Revoked, Deleted}, recorded.withdrawn) {
			state = recorded.withdrawn
		} else if fault.Reason(refusal) == "revoked" {
			state = Revoked
		}
		return c.withdraw(recorded, state, cause, recorded.Evidence)
	})
}

func (c *rechecker) report(r Record, refusal error, prune func(cause string) (Event, error)) {
	c.result.Findings = append(c.result.Findings, Finding{r, fault.Reason(refusal), refusal.Error(), prune})
}

func edited(how string) error {
	return fault.Refuse("edited", "%s; it was edited in the database", how)
}

// check verifies a value, whose expiry was set at a time.
func (c *rechecker) check(r Record, imported time.Time) error {
	bundle, err := c.verified(r)
	if err != nil {
		return err
	}
	if bundle.err != nil {
		return bundle.err
	}
	if err := bundle.compare(r, imported); err != nil {
		return err
	}
	owns, err := c.voucherFor(r, bundle)
	if err != nil {
		return err
	}
	bars, err := c.bars(r.payload, owns)
	if i := slices.IndexFunc(bars, isRevocation); i >= 0 {
		return fault.Refuse("revoked", "the release was revoked: %s", printable.Line(bars[i].reason))
	}
	return err
}

// verified judges the bundle of an expired value as of that value's last moment. Such a value
// still holds back a refresh and counts at an earlier time, so it must go with its key.
func (c *rechecker) verified(r Record) (*checkedBundle, error) {
	digest, options := r.Evidence.Bundle, c.options
	use := bundleUse{digest, r.stateAt(options.At) == Live}
	if c.bundles[use] != nil {
		return c.bundles[use], nil
	}
	if use.live {
		c.result.Bundles++
	} else {
		options = verify.Options{At: r.Expires.Add(-time.Second), InsecureAllowUnsigned: true, InsecureAllowUnlogged: true}
	}
	content, err := c.bundle(digest)
	if err != nil {
		return nil, err
	}
	checked := &checkedBundle{values: map[manifest.Value]bool{}}
	c.bundles[use] = checked
	bundle, err := manifest.ParseBundle(content)
	if err != nil || digestOf(content) != digest {
		checked.err = edited("the stored bundle is missing or is not the one that was imported")
		return checked, nil
	}
	if checked.Verified, checked.err = c.policy.Verify(bundle, options); checked.err != nil {
		if fault.Reason(checked.err) == "" {
			checked.err = edited("the stored bundle cannot be read: " + checked.err.Error())
		}
		return checked, nil
	}
	for _, value := range checked.Values() {
		value.Name = ""
		checked.values[value] = true
	}
	return checked, nil
}

// compare checks all that a row and its evidence say against the bundle.
func (bundle *checkedBundle) compare(r Record, imported time.Time) error {
	value, e, release := r.Value, r.Evidence, bundle.Release()
	value.Name = ""
	if bundle.Manifest() == nil && e.ReleaseID == r.Key { // each subject of a SLSA statement is a release
		release.ID = r.Key
	}
	switch kind, form := kindOf(bundle.Manifest(), r.Key); {
	case !bundle.values[value] || r.Kind != kind || r.Form != form:
		return edited("the value is not in its bundle")
	case r.payload != bundle.Digest() || e.Payload != r.payload || e.ReleaseID != release.ID || r.releaseID != release.ID ||
		e.Version != release.Version || r.versionKey != versionKey(release.Version):
		return edited("the release on record is not the bundle's")
	case e.Insecure != bundle.Insecure() || !bundle.shows(e.Signers):
		return edited("the signers or log entries on record are not the bundle's")
	case !r.Expires.Equal(expiry(release, imported)):
		return edited("the expiry on record is not the release's")
	}
	return nil
}

// shows reports whether the signers and their entries are in the bundle. Today's
// policy need not count them all, and may have other names for their logs.
func (bundle *checkedBundle) shows(recorded []verify.Attestation) bool {
	var claimed []verify.Signer
	for _, id := range signers.OfBundle(bundle.Bundle()) {
		claimed = append(claimed, verify.Signer(id))
	}
	for _, voucher := range bundle.Vouchers() {
		for _, attestation := range voucher.Signers {
			claimed = append(claimed, attestation.Signer)
		}
	}
	indexes := map[uint64]bool{}
	for _, entry := range bundle.Bundle().Entries() {
		indexes[uint64(entry.GetLogIndex())], indexes[uint64(entry.GetInclusionProof().GetLogIndex())] = true, true
	}
	for _, a := range recorded {
		if !slices.Contains(claimed, a.Signer) || slices.ContainsFunc(a.Entries, func(e verify.LogEntry) bool { return !indexes[e.Index] }) {
			return false
		}
	}
	return len(recorded) > 0 || bundle.Insecure() == verify.Unsigned
}

// voucherFor finds the row's publisher among the bundle's, and returns whose revocations bind it.
func (c *rechecker) voucherFor(r Record, bundle *checkedBundle) (binds func(publisher int64) bool, err error) {
	if bundle.Insecure() == verify.Unsigned {
		return func(int64) bool { return true }, nil
	}
	err = fault.Refuse("untrusted-signer", "the trust policy no longer lists %s, who published it", r.Evidence.Publisher)
	for _, voucher := range bundle.Vouchers() {
		owner := c.publishers.same(voucher.Publisher)
		switch {
		case !owner[r.Evidence.publisherRow]:
		case voucher.Publisher.MaySet(r.Name):
			return func(id int64) bool { return owner[id] }, nil
		default:
			err = fault.Refuse("name-not-allowed", "the trust policy does not let %s set this name", voucher.Publisher)
		}
	}
	return nil, err
}
