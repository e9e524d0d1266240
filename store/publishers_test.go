package store

import (
	"slices"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func (s *site) identities() (ids []int64, groups []string) {
	for _, r := range must(s.List(s.t.Context(), Query{All: true})) {
		ids, groups = append(ids, r.Evidence.PublisherID), append(groups, r.Evidence.Group)
	}
	return slices.Compact(ids), groups
}

func testUnnamedPublisher(t *testing.T, newLocation locator) {
	one, two := signed(release("app 1", "a=1"), alice), signed(release("app 2", "a=2"), aliceNew)
	t.Run("is one through its keys, and its rules outlast them", func(t *testing.T) {
		s := newSite(t, newLocation(t))
		s.policy = policyOf(publisher("", alice, aliceNew))
		s.accepts(s.add(one))
		s.accepts(refresh(s.add(two)), s.add(revocation(release("lib 1", "b=1"), aliceNew)))
		ids, _ := s.identities()
		wantEqual(t, len(ids), 1)
		s.policy = policyOf(publisher("", alice))
		s.refuses("rollback", s.add(one))
		s.refuses("revoked", s.add(signed(release("lib 1", "b=1"), alice)))
	})
	t.Run("a revocation binds a key that has not signed yet", func(t *testing.T) {
		s := newSite(t, newLocation(t))
		s.policy = policyOf(publisher("alice", alice, aliceNew))
		s.accepts(s.add(revocation(one, aliceNew)))
		s.policy = policyOf(publisher("", alice))
		s.refuses("revoked", s.add(one))
	})
	t.Run("a revocation takes effect once the keys are joined", func(t *testing.T) {
		s := newSite(t, newLocation(t))
		s.policy = policyOf(publisher("", alice), publisher("", aliceNew))
		s.accepts(s.add(one), s.add(revocation(one, aliceNew)))
		s.holds("a=1")
		s.policy = policyOf(publisher("", alice, aliceNew))
		s.accepts(s.add(two))
		s.holds("a=2")
		s.passesRecheck()
	})
	t.Run("a revocation takes effect when an upgrade joins the keys", func(t *testing.T) {
		s := newSite(t, newLocation(t))
		s.policy = policyOf(publisher("", alice), publisher("", aliceNew))
		s.accepts(s.add(one), s.add(revocation(one, aliceNew)))
		s.holds("a=1")
		s.edit(`DROP TABLE repositories`, `DROP TABLE sources`, `DROP TABLE fresh_publishers`, `DROP INDEX values_by_pattern`)
		s.edit(`DROP TABLE sessions`, `DROP TABLE publisher_groups`, `DROP INDEX values_by_kind`, `DROP INDEX evidence_by_payload`, `UPDATE meta SET format_version = 1`)
		for _, table := range []string{"reference_values", "history"} {
			s.edit(`ALTER TABLE `+table+` DROP COLUMN kind`, `ALTER TABLE `+table+` DROP COLUMN form`)
		}
		s.policy = policyOf(publisher("", alice, aliceNew))
		upgraded := must(Open(t.Context(), s.location, Options{Now: func() time.Time { return s.clock }, Policy: func() *verify.Policy { return s.policy }}))
		wantEqual(t, upgraded.Close(), nil)
		s.holds()
		s.passesRecheck()
	})
	t.Run("does not join named ones", func(t *testing.T) {
		s := newSite(t, newLocation(t))
		s.accepts(s.add(one), s.add(signed(release("lib 1", "b=1"), bob)))
		s.policy = policyOf(publisher("", alice, bob))
		s.accepts(s.add(one))
		ids, _ := s.identities()
		wantEqual(t, len(ids), 2)
	})
}

func testSharedKey(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	s.policy = policyOf(publisher("alice", alice, admin), publisher("bob", bob, admin))
	one := signed(release("app 1", "a=1"), alice)
	s.accepts(s.add(one), s.add(revocation(one, bob)))
	s.holds("a=1")
}

func testGroups(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	ofAlice, ungrouped := signed(release("app 1", "a=1"), alice), s.policy
	s.accepts(s.add(ofAlice), s.add(signed(release("lib 1", "b=1"), bob)))
	wantGroups := func(want ...string) {
		t.Helper()
		s.accepts(s.add(ofAlice))
		_, groups := s.identities()
		wantSame(t, groups, want)
	}
	rules := []verify.PublisherRule{publisher("alice", alice), publisher("bob", bob)}
	rules[0].Group, rules[1].Group = "vendors", "vendors"
	s.policy = policyOf(rules...)
	wantGroups("vendors", "vendors")
	s.policy = ownedPolicy(nil, publisher("", alice)) // as --key gives it
	wantGroups("vendors", "vendors")
	s.policy = ungrouped
	wantGroups("", "")
}

func testMergedBundles(t *testing.T, newLocation locator) {
	payload := release("app 1", "a=1")
	old := signed(payload, alice)
	for name, c := range map[string]struct {
		during verify.PublisherRule
		next   *manifest.Bundle
	}{
		"a cosigner who is not trusted yet": {publisher("alice", alice), signed(old, aliceNew)},
		"a bundle for each key":             {publisher("alice", alice, aliceNew), signed(payload, aliceNew)},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, newLocation(t))
			s.policy = policyOf(c.during)
			s.accepts(s.add(old))
			wantEqual(t, s.accepts(s.add(c.next))[0].Action, Reproved)
			wantEqual(t, s.accepts(s.add(old))[0].Action, Unchanged)
			wantEqual(t, s.accepts(s.add(c.next))[0].Action, Unchanged)
			for _, key := range []testbundle.Key{alice, aliceNew} {
				s.policy = policyOf(publisher("alice", key))
				s.passesRecheck()
			}
		})
	}
	t.Run("an edited bundle is left for a recheck to find", func(t *testing.T) {
		s := newSite(t, newLocation(t))
		s.accepts(s.add(old))
		s.edit(`UPDATE bundles SET content = content || ' '`)
		wantEqual(t, s.accepts(s.add(signed(old, aliceNew)))[0].Action, Unchanged)
		wantEqual(t, s.recheck(RecheckOptions{Prune: true}) != nil, true)
		s.holds()
	})
	t.Run("a revocation in a further log", func(t *testing.T) {
		s, other := newSite(t, newLocation(t)), testbundle.NewLog("other.test")
		s.accepts(s.add(revocation(old, alice)))
		again := alice.Sign(testbundle.Revocation(old, "CVE-1"), theLog, other)
		wantEqual(t, s.accepts(s.add(again))[0].Action, RevocationKept)
		wantEqual(t, s.accepts(s.add(again))[0].Action, Unchanged)
		digests := must(s.Bundles(t.Context()))
		wantEqual(t, len(must(manifest.ParseBundle(must(s.Bundle(t.Context(), digests[len(digests)-1])))).Entries()), 3)
	})
}

func testDroppedKeysExpiredValues(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	s.policy = policyOf(publisher("alice", alice, aliceNew))
	s.accepts(s.add(signed(testbundle.Release(manifest.Release{ID: "app", Version: "999", Expires: start.Add(day)}, map[string]string{"a": "evil"}), alice)))
	s.clock = start.Add(2 * day)
	s.passesRecheck()
	s.policy = policyOf(publisher("alice", aliceNew))
	_, withdrawn, err := s.Pin(t.Context(), s.policy, PinOptions{})
	if err != nil || len(withdrawn) != 1 || withdrawn[0].Reason != "untrusted-signer" {
		t.Fatalf("withdrew %v, %v; want the expired value, as untrusted-signer", withdrawn, err)
	}
	wantEqual(t, len(must(s.List(t.Context(), Query{At: start}))), 0)
	s.accepts(refresh(s.add(signed(release("app 2", "a=2"), aliceNew))))
}

func testHourlyImports(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	change := s.add(signed(release("app 1", "a=1"), alice))
	for ; s.clock.Before(start.AddDate(1, 0, 0)); s.clock = s.clock.Add(3 * day) { // more runs could not add more
		if expires := s.accepts(change)[0].Record.Expires; expires.Before(s.clock.AddDate(0, 11, 0)) {
			t.Fatalf("at %v the value lasts only until %v", s.clock, expires)
		}
	}
	wantEqual(t, len(must(s.History(t.Context(), "a"))), 18)
	s.passesRecheck()
}

func testReleasesByName(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	s.accepts(s.add(signed(release("app 1", "a=1", "b=1"), alice)), s.add(signed(release("app 2", "c=2"), alice)), s.add(signed(release("lib 1", "b=3"), bob)))
	var got []string
	for _, r := range must(s.List(t.Context(), Query{Names: []string{"a", "none"}})) {
		got = append(got, r.Name+" of "+r.Evidence.Release())
	}
	wantSame(t, got, []string{"a of app 1", "b of app 1"})

	wantEqual(t, len(must(s.DeleteRelease(t.Context(), "app"))), 3)
	s.holds("b=3")
	for _, id := range []string{"app", ""} {
		_, err := s.DeleteRelease(t.Context(), id)
		wantRefusal(t, err, "no-value")
	}
	s.passesRecheck()
}
