package store

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// RecheckOptions adjust [Store.Recheck].
type RecheckOptions struct {
	// Verify has the clock, and the weaker modes whose values are still tolerated.
	Verify verify.Options
	// Prune withdraws every value that fails.
	Prune bool
}

// A Finding is a value that does not stand up to a recheck.
type Finding struct {
	Record Record
	// Reason is "edited" for a row that differs from its bundle or its history,
	// and otherwise the reason for which its bundle is refused today.
	Reason string
	Detail string
}

// A RecheckResult says what was checked and what failed.
type RecheckResult struct {
	// Values and Bundles count the live values and the bundles behind them.
	Values, Bundles int
	Findings        []Finding
}

// Recheck verifies the bundle behind every live value again under policy, and
// compares every row with its bundle and its history. It opens no connection.
func (s *Store) Recheck(ctx context.Context, policy *verify.Policy, o RecheckOptions) (result *RecheckResult, err error) {
	transact := s.read
	if o.Prune {
		transact = s.write
	}
	err = transact(ctx, func(t *tx) error {
		pinned, err := t.pinned()
		if err != nil {
			return err
		}
		if err := pinned.Allows(policy, o.Verify); err != nil {
			return err
		}
		if result, err = t.recheck(policy, o.Verify); err != nil || !o.Prune {
			return err
		}
		return t.prune(result.Findings, "values recheck")
	})
	return result, err
}

func (t *tx) prune(findings []Finding, cause string) error {
	events := make([]Event, len(findings))
	for i, finding := range findings {
		var err error
		if events[i], err = t.withdraw(finding.Record, Untrusted, cause+": "+finding.Reason, finding.Record.Evidence); err != nil {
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
	bundles map[string]*checkedBundle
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
	records, err := t.records(``)
	if err != nil {
		return nil, err
	}
	recorded, err := t.recordsAsOf(endOfTime)
	if err != nil {
		return nil, err
	}
	history := map[int64]Record{}
	for _, r := range recorded {
		history[r.id] = r
	}

	c := &rechecker{t, policy, o, map[string]*checkedBundle{}}
	result := &RecheckResult{}
	for _, r := range records {
		last := history[r.id]
		delete(history, r.id)
		var err error
		if !slices.Equal(r.arguments(), last.arguments()) {
			err = edited("the row is not as its history left it")
		} else if r.stateAt(o.At) == Live {
			err = c.check(r)
		}
		if r.stateAt(o.At) == Live {
			result.Values++
		}
		if fault.Reason(err) != "" {
			result.Findings = append(result.Findings, Finding{r, fault.Reason(err), err.Error()})
		} else if err != nil {
			return nil, err
		}
	}
	for _, r := range recorded {
		if _, gone := history[r.id]; gone && r.withdrawn == "" {
			result.Findings = append(result.Findings, Finding{r, "edited", edited("the row was removed").Error()})
		}
	}
	result.Bundles = len(c.bundles)
	return result, nil
}

var endOfTime = time.Date(9999, time.December, 31, 0, 0, 0, 0, time.UTC)

func edited(how string) error {
	return fault.Refuse("edited", "%s; it was edited in the database", how)
}

func (c *rechecker) check(r Record) error {
	bundle, err := c.verified(r.Evidence.Bundle)
	if err != nil {
		return err
	}
	if err := cmp.Or(bundle.err, c.compare(r, bundle)); err != nil {
		return err
	}
	owns, err := c.voucherFor(r, bundle)
	if err != nil {
		return err
	}
	bars, err := c.bars(r.payload, owns)
	if i := slices.IndexFunc(bars, isRevocation); i >= 0 {
		return fault.Refuse("revoked", "the release was revoked: %s", bars[i].reason)
	}
	return err
}

func (c *rechecker) verified(digest string) (*checkedBundle, error) {
	if c.bundles[digest] != nil {
		return c.bundles[digest], nil
	}
	content, err := c.bundle(digest)
	if err != nil {
		return nil, err
	}
	checked := &checkedBundle{values: map[manifest.Value]bool{}}
	c.bundles[digest] = checked
	bundle, err := manifest.ParseBundle(content)
	if err != nil || digestOf(content) != digest {
		checked.err = edited("the stored bundle is missing or is not the one that was imported")
		return checked, nil
	}
	if checked.Verified, checked.err = c.policy.Verify(bundle, c.options); checked.err != nil {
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
func (c *rechecker) compare(r Record, bundle *checkedBundle) error {
	if bundle.Verified == nil {
		return bundle.err
	}
	value, e, release := r.Value, r.Evidence, bundle.Release()
	value.Name = ""
	if bundle.Manifest() == nil && e.ReleaseID == r.Key { // each subject of a SLSA statement is a release
		release.ID = r.Key
	}
	claimed := verify.ClaimedSigners(bundle.Bundle())
	for _, voucher := range bundle.Vouchers() {
		for _, attestation := range voucher.Signers {
			claimed = append(claimed, attestation.Signer)
		}
	}
	switch {
	case !bundle.values[value]:
		return edited("the value is not in its bundle")
	case r.payload != bundle.Digest() || e.Payload != r.payload || e.ReleaseID != release.ID || r.releaseID != release.ID ||
		e.Version != release.Version || r.versionKey != versionKey(release.Version):
		return edited("the release on record is not the bundle's")
	case e.Insecure != bundle.Insecure() || slices.ContainsFunc(e.Signers, func(a verify.Attestation) bool { return !slices.Contains(claimed, a.Signer) }):
		return edited("the signers on record are not the bundle's")
	case r.Expires.After(cmp.Or(release.Expires, c.now.AddDate(0, unsignedLifeMonths, 0))):
		return edited("the value expires later than its release allows")
	}
	return nil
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
		case !owner[r.Evidence.publisherID]:
		case voucher.Publisher.MaySet(r.Name):
			return func(id int64) bool { return owner[id] }, nil
		default:
			err = fault.Refuse("name-not-allowed", "the trust policy does not let %s set this name", voucher.Publisher)
		}
	}
	return nil, err
}
