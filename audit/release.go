package audit

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// A Release is a bundle to audit, with what its signed payload is expected to
// say. Each expectation may be left out.
type Release struct {
	Document
	// ID is a measurement, a SLSA subject, or the id of the release.
	ID, Version string
	// Value is a digest in hex, with or without a prefix such as "sha256:".
	Value string
	// Stored are values that a store took from the bundle, under their names there.
	Stored []manifest.Value
	// Insecure is the weaker mode in which the store took them, if any. No audit passes those.
	Insecure verify.Insecure
}

var (
	checkValue       = check{"value", "the value is in the signed payload"}
	checkSigner      = check{"signer", "the signer is trusted"}
	checkBinding     = check{"binding", "the entry is bound to payload, signature and key"}
	checkCheckpoints = check{"checkpoints", "both checkpoints are signed"}
	checkLiveEntry   = check{"entry", "the entry is in the live log at its index"}
	checkInclusion   = check{"inclusion", "the inclusion proof holds"}
	checkConsistency = check{"consistency", "the bundle's checkpoint is consistent with the latest"}

	releaseChecks = []check{checkValue, checkSigner, checkBinding, checkCheckpoints, checkLiveEntry, checkInclusion, checkConsistency, checkHistory}
)

// refusedAt says which step a refusal of a bundle belongs to. Any other is about the signer.
var refusedAt = map[string]check{
	"payload-type": checkValue, "payload-mismatch": checkValue, "envelope-mismatch": checkValue, "expired": checkValue, "revoked": checkValue,

	"entry-kind": checkBinding, "entry-payload": checkBinding, "entry-signature": checkBinding, "entry-key": checkBinding,
	"no-log-entry": checkBinding, "log-threshold": checkBinding, "bad-entry-timestamp": checkBinding,

	"unknown-log": checkCheckpoints, "bad-checkpoint": checkCheckpoints, "unsigned-checkpoint": checkCheckpoints,
	"log-key-validity": checkCheckpoints, "witnesses": checkCheckpoints,

	"missing-proof": checkInclusion, "bad-proof": checkInclusion,
}

var insecureReasons = map[verify.Insecure]string{verify.Unsigned: "no-signature", verify.Unlogged: "no-log-entry"}

// A verdict is what the policy made of one bundle: verified or refusal is set.
type verdict struct {
	Release
	verified *verify.Verified
	refusal  error
}

// Releases audits bundles against the live logs, whose checkpoints it fetches
// once for all of them. The state of a log advances only if every release in it passes.
func (a *Auditor) Releases(ctx context.Context, releases ...Release) (*Report, error) {
	verdicts, err := a.verifyAll(releases)
	if err != nil {
		return nil, err
	}
	for i, v := range verdicts {
		if v.refusal == nil && a.CheckRevoked != nil {
			if verdicts[i].refusal = a.CheckRevoked(ctx, v.verified); fault.Reason(verdicts[i].refusal) == "" && verdicts[i].refusal != nil {
				return nil, verdicts[i].refusal
			}
		}
	}
	var locations []string // a bundle that is refused is no reason to contact anyone
	if slices.ContainsFunc(verdicts, func(v verdict) bool { return v.refusal == nil }) {
		locations = a.Locations
	}
	s, err := a.begin(ctx, a.newReport("release"), locations)
	if err != nil {
		return nil, err
	}
	defer s.unlock()
	s.report.Unchecked = []string{"revocation"}
	for _, v := range verdicts {
		s.auditRelease(ctx, v, false)
	}
	return s.finish(ctx)
}

func (a *Auditor) verifyAll(releases []Release) (verdicts []verdict, err error) {
	if a.Policy == nil {
		return nil, errNoPolicy
	}
	for _, release := range releases {
		found, err := a.verifyDocument(release)
		if err != nil {
			return nil, input.FileError(release.Name, err)
		}
		// Of a file with several payloads, only those with the wanted ID are meant.
		other := func(v verdict) bool { return v.refusal == nil && !hasID(v.verified, release.ID) }
		if wanted := slices.DeleteFunc(slices.Clone(found), other); len(wanted) > 0 {
			found = wanted
		}
		verdicts = append(verdicts, found...)
	}
	return verdicts, nil
}

func (a *Auditor) verifyDocument(release Release) (verdicts []verdict, err error) {
	if reason := insecureReasons[release.Insecure]; reason != "" {
		refusal := fault.Refuse(reason, "the store took these values %s, so no log vouches for them", release.Insecure)
		return []verdict{{Release: release, refusal: refusal}}, nil
	}
	bundles, err := manifest.ParseBundles(release.Data)
	if fault.Reason(err) != "" {
		return []verdict{{Release: release, refusal: err}}, nil
	}
	for _, b := range bundles {
		verified, err := a.Policy.Verify(b, verify.Options{At: a.At})
		if err != nil && fault.Reason(err) == "" {
			return nil, err
		}
		verdicts = append(verdicts, verdict{release, verified, err})
	}
	return verdicts, err
}

// auditRelease adds one subject to the report.
func (s *session) auditRelease(ctx context.Context, v verdict, needEveryLog bool) {
	if v.refusal != nil {
		s.report.add(v.Name, "", refusedSteps(v.refusal)...)
		return
	}
	steps := map[string][]Step{}
	note := func(more ...Step) {
		for _, step := range more {
			steps[step.Step] = append(steps[step.Step], step)
		}
	}
	note(checkExpectations(v.verified, v.Release), checkNames(v.verified, v.Release))

	var trees []*tree
	var unnamed error
	for _, logged := range loggedEntries(v.verified) {
		entry, inclusion := logged.Proof()
		note(checkBinding.pass("%s", logged), checkInclusion.pass("leaf %d of %d", inclusion.Leaf, inclusion.Checkpoint.Size))
		switch t, err := s.treeOf(ctx, signed{inclusion.Checkpoint, inclusion.Log}); {
		case err != nil:
			note(checkCheckpoints.stop(err), checkLiveEntry.skip(noLatest), checkConsistency.skip(noLatest), checkHistory.skip(noLatest))
		case t == nil:
			unnamed = fmt.Errorf("the entry is in %s, which was not named; give its URL or folder with --rekor-url", inclusion.Checkpoint.Origin)
			for _, c := range []check{checkCheckpoints, checkLiveEntry, checkConsistency, checkHistory} {
				note(c.skip("%s was not read", inclusion.Checkpoint.Origin))
			}
		default:
			trees = append(trees, t)
			for _, voucher := range v.verified.Vouchers() {
				t.concerns(voucher.Publisher)
			}
			note(t.auditEntry(ctx, entry, inclusion)...)
		}
	}
	if unnamed != nil && (needEveryLog || len(trees) == 0) {
		note(checkCheckpoints.stop(unnamed))
	}

	merged := make([]Step, len(releaseChecks))
	for i, c := range releaseChecks {
		merged[i] = c.merge(steps[c.id])
	}
	for _, t := range trees {
		t.failed = t.failed || worst(merged) != nil
	}
	s.report.add(describe(v.verified, v.Name), v.verified.Digest(), merged...)
	s.report.Subjects[len(s.report.Subjects)-1].contents = contentsOf(v)
}

// refusedSteps claims nothing of the steps that Verify may or may not have reached.
func refusedSteps(refusal error) (steps []Step) {
	failed := cmp.Or(refusedAt[fault.Reason(refusal)], checkSigner)
	for _, c := range releaseChecks {
		if c == failed {
			steps = append(steps, c.stop(refusal))
		} else {
			steps = append(steps, c.skip("the bundle was refused"))
		}
	}
	return steps
}

func (t *tree) auditEntry(ctx context.Context, entry *rekor.Entry, in *rekor.Inclusion) []Step {
	consistency := t.growth(checkConsistency, in.Checkpoint, t.admit(ctx, in.Checkpoint))
	err := t.read(func(r rekor.Reader) error {
		if in.Leaf >= t.head.Size {
			return cmp.Or(consistency.err, fault.Refuse("entry-missing", "%s ends before leaf %d", t.head.Origin, in.Leaf))
		}
		body, err := r.Body(ctx, t.head, in.Leaf)
		if err == nil && !bytes.Equal(body, entry.GetCanonicalizedBody()) {
			return fault.Refuse("entry-missing", "%s has another entry at index %d", t.head.Origin, in.Index)
		}
		return err
	})
	return []Step{
		checkCheckpoints.pass("%s signed size %d and size %d", t.latest.log.Name(), in.Checkpoint.Size, t.latest.Size),
		checkLiveEntry.outcome(err, "index %d at %s", in.Index, t.source.location),
		consistency,
		t.history,
	}
}

// loggedEntries returns each entry that counted toward v, once.
func loggedEntries(v *verify.Verified) (entries []verify.LogEntry) {
	for _, voucher := range v.Vouchers() {
		for _, signer := range voucher.Signers {
			for _, entry := range signer.Entries {
				if !slices.ContainsFunc(entries, func(have verify.LogEntry) bool { return proofOf(have) == proofOf(entry) }) {
					entries = append(entries, entry)
				}
			}
		}
	}
	return entries
}

func proofOf(e verify.LogEntry) *rekor.Entry {
	entry, _ := e.Proof()
	return entry
}

func describe(v *verify.Verified, source string) string {
	name := v.Release().String()
	if v.Revocation() != nil {
		name = describeRevocation(v.Revocation())
	} else if v.Index() != nil {
		name = describeIndex(v.Index())
	}
	if name == "" || source == "" || name == source {
		return cmp.Or(name, source, v.Digest())
	}
	return name + " in " + source
}

func describeRevocation(r *manifest.Revocation) string {
	return "the revocation of " + cmp.Or(r.Release.String(), r.Revokes)
}

func describeIndex(x *manifest.Index) string {
	return fmt.Sprintf("index %d of the repository %.12s", x.Sequence, x.Repository)
}
