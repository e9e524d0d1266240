package store

import (
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// approval is an owner's signature on the change to next, after its trip through a file.
func (s *site) approval(next *verify.Policy, owner testbundle.Key) *manifest.Bundle {
	change := PolicyChange(next, must(s.Pinned(s.t.Context())).Digest)
	return must(manifest.ParseBundle(must(owner.Sign(change).MarshalEnvelope())))
}

// pins pins a policy; the first needs no owner.
func (s *site) pins(next *verify.Policy, owner *testbundle.Key) []Finding {
	s.t.Helper()
	options := PinOptions{Final: isFinal(next)}
	if owner != nil {
		options.Signed = s.approval(next, *owner)
	}
	_, withdrawn, err := s.Pin(s.t.Context(), next, options)
	if err != nil {
		s.t.Fatal(err)
	}
	s.policy = next
	return withdrawn
}

func testPin(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	pin := func(next *verify.Policy, o PinOptions) error {
		_, _, err := s.Pin(t.Context(), next, o)
		return err
	}
	first, second := policyOf(publisher("alice", alice)), policyOf(publisher("bob", bob))
	final, coup := ownedPolicy(nil, publisher("alice", alice)), ownedPolicy([]string{bob.PublicPEM()}, publisher("bob", bob))
	app := release("app 1", "a=1")
	verifiedBefore := s.add(signed(app, alice))

	wantFailure(t, pin(final, PinOptions{}), fault.StatusBadInput, "confirm with --final")
	wantFailure(t, pin(first, PinOptions{Final: true}), fault.StatusBadInput, "this one has some")
	wantEqual(t, pin(first, PinOptions{DryRun: true}), nil)
	wantEqual(t, must(s.Pinned(t.Context())), nil)
	s.pins(first, nil)

	s.refuses("policy-pinned", verifiedBefore)
	s.refuses("policy-pinned", s.add(app))
	s.refuses("policy-pinned", s.add(alice.Sign(app)))
	_, err := s.Recheck(t.Context(), second, RecheckOptions{Prune: true})
	wantRefusal(t, err, "policy-pinned")
	s.policy = must(s.Pinned(t.Context())).Policy
	// Only a dry run overlooks a missing entry, and none overlooks a missing signature.
	_, err = s.Import(t.Context(), []Change{s.add(alice.Sign(app))}, ImportOptions{AboutToLog: true})
	wantRefusal(t, err, "policy-pinned")
	_, err = s.Import(t.Context(), []Change{s.add(app)}, ImportOptions{AboutToLog: true, DryRun: true})
	wantRefusal(t, err, "policy-pinned")
	s.accepts(s.add(signed(app, alice)))

	toSecond := s.approval(second, admin)
	wantRefusal(t, pin(second, PinOptions{}), "policy-unsigned")
	wantRefusal(t, pin(second, PinOptions{Signed: s.approval(second, alice)}), "not-an-owner")
	wantRefusal(t, pin(coup, PinOptions{Signed: s.approval(coup, bob)}), "not-an-owner")
	wantRefusal(t, pin(coup, PinOptions{Signed: toSecond}), "policy-change-mismatch")
	wantEqual(t, pin(second, PinOptions{Signed: toSecond}), nil)
	wantRefusal(t, pin(second, PinOptions{Signed: toSecond}), "policy-change-mismatch")
	s.pins(first, &admin)
	wantRefusal(t, pin(second, PinOptions{Signed: toSecond}), "policy-change-mismatch")

	s.pins(final, &admin)
	wantRefusal(t, pin(second, PinOptions{Signed: s.approval(second, admin)}), "policy-final")

	var digests []string
	for i, pin := range must(s.Pins(t.Context())) {
		digests = append(digests, pin.Policy.Digest())
		wantEqual(t, pin.Owner != verify.Signer{}, i > 0)
	}
	wantSame(t, digests, []string{first.Digest(), second.Digest(), first.Digest(), final.Digest()})
}

func testPinWithdraws(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	both, bobs := s.policy, signed(release("lib 1", "b=1"), bob)
	s.accepts(s.add(signed(release("app 1", "a=1"), alice)), s.add(bobs), s.add(release("", "unsigned=1")))
	wantEqual(t, s.pins(both, nil)[0].Reason, "no-signature")

	next := policyOf(publisher("alice", alice))
	_, planned, err := s.Pin(t.Context(), next, PinOptions{Signed: s.approval(next, admin), DryRun: true})
	wantEqual(t, err, nil)
	s.holds("a=1", "b=1")
	for _, withdrawn := range [][]Finding{planned, s.pins(next, &admin)} {
		wantEqual(t, len(withdrawn), 1)
		wantEqual(t, withdrawn[0].Record.Name+" "+withdrawn[0].Reason, "b untrusted-signer")
	}
	wantEqual(t, s.resolved("b"), noMatch)
	wantEqual(t, must(s.History(t.Context(), "b"))[1].Cause, "trust set: untrusted-signer")

	s.pins(both, &admin)
	s.holds("a=1")
	s.accepts(s.add(bobs))
	s.holds("a=1", "b=1")
}

func testEditedPin(t *testing.T, newLocation locator) {
	for _, edit := range []string{
		`UPDATE policies SET content = REPLACE(content, '"alice"', '"mallory"') WHERE id = 1`,
		`UPDATE policies SET content = REPLACE(content, '"bob"', '"mallory"') WHERE id = 2`,
		`UPDATE policies SET signature = '' WHERE id = 2`,
		`INSERT INTO policies SELECT 3, changed, digest, content, signature FROM policies WHERE id = 1`,
		`DELETE FROM policies WHERE id = 1`,
	} {
		s := newSite(t, newLocation(t))
		s.pins(policyOf(publisher("alice", alice)), nil)
		s.pins(policyOf(publisher("bob", bob)), &admin)
		s.edit(edit)
		_, err := s.Import(t.Context(), []Change{s.add(signed(release("", "a=1"), bob))}, ImportOptions{})
		wantFailure(t, err, fault.StatusBadInput, "trust policy was edited")
	}
}

// The row is right in all but who signed it.
func testPinByAStranger(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	s.pins(policyOf(publisher("alice", alice)), nil)
	s.policy = ownedPolicy([]string{bob.PublicPEM()}, publisher("bob", bob))
	change := s.approval(s.policy, bob)
	must(s.db.Exec(`INSERT INTO policies VALUES (2, $1, $2, $3, $4)`,
		toMicros(s.clock), change.Digest(), string(s.policy.Marshal()), string(must(change.MarshalEnvelope()))))
	_, err := s.Import(t.Context(), []Change{s.add(signed(release("", "a=1"), bob))}, ImportOptions{})
	wantFailure(t, err, fault.StatusBadInput, "trust policy was edited")
}
