package store

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func testRules(t *testing.T, newLocation locator) {
	v1, v2, v10 := release("app 1.0.0", "a=1", "old=1"), release("app v2.0.0", "a=2", "b=2"), release("app 10.0.0", "a=10")
	first, second := release("", "a=first", "b=first"), release("", "a=second")
	for name, story := range map[string]func(s *site){
		"a refresh replaces the other versions and sets a floor": func(s *site) {
			s.accepts(s.add(signed(v1, alice)), s.add(signed(release("lib 1", "a=lib"), alice)))
			s.accepts(refresh(s.add(signed(v2, alice))))
			s.holds("a=2", "b=2", "a=lib")
			wantEqual(s.t, s.resolved("old"), noMatch)
			s.refuses("rollback", s.add(signed(v1, alice)))
			s.refuses("rollback", s.add(v1))
			s.refuses("rollback", s.add(alice.Sign(v1)))
			s.accepts(s.add(signed(v1, bob)))
		},
		"an item's refresh touches only its name": func(s *site) {
			s.accepts(s.add(signed(v1, alice)), s.add(signed(v1, bob)), refresh(s.item(signed(v2, alice), "a")))
			s.holds("a=2", "old=1", "a=1", "old=1")
			s.refuses("rollback", s.item(signed(v1, alice), "a"))
		},
		"a refresh may not go below what is held": func(s *site) {
			s.accepts(s.add(signed(v10, alice)), s.add(signed(v1, alice)))
			s.refuses("rollback", refresh(s.add(signed(v2, alice))))
		},
		"nor below what the same list added": func(s *site) {
			s.refuses("rollback", refresh(s.add(signed(v1, alice))), s.add(signed(v10, alice)), refresh(s.add(signed(v2, alice))))
		},
		"unless the same list brings all of that again": func(s *site) {
			older, newer := refresh(s.add(signed(v1, alice))), signed(v2, alice)
			s.accepts(s.add(newer))
			s.refuses("rollback", older, s.item(newer, "a"))
			s.refuses("rollback", older, s.add(signed(v2, bob)))
			s.refuses("rollback", older, s.add(v2))
			s.refuses("rollback", older, s.add(newer), older)
			s.accepts(older, s.add(newer))
			s.holds("a=1", "old=1", "a=2", "b=2")
		},
		"only a refresh lowers the floor": func(s *site) {
			s.accepts(refresh(s.add(signed(v10, alice))))
			s.rollsBack(s.add(signed(v1, alice)))
			s.refuses("rollback", s.add(signed(v2, alice)))
			s.rollsBack(refresh(s.add(signed(v2, alice))))
			s.accepts(s.add(signed(v2, alice)))
			s.refuses("rollback", s.add(signed(v1, alice)))
		},
		"other content under one version is a conflict": func(s *site) {
			other := release("app 2.0", "a=other")
			s.accepts(s.add(signed(v2, alice)))
			s.refuses("conflict", refresh(s.add(signed(other, alice))))
			s.accepts(s.add(signed(other, bob)), s.add(revocation(v2, alice)), s.add(signed(other, alice)))
		},
		"an optional change is skipped if the store has passed it, but not for a conflict": func(s *site) {
			optional := func(b *manifest.Bundle) Change {
				return Change{Selection: s.add(signed(b, alice)).Selection, Optional: true}
			}
			s.accepts(refresh(s.add(signed(v2, alice))), s.add(revocation(v10, alice)))
			events := s.accepts(optional(v1), optional(v10))
			wantSame(s.t, []Action{events[0].Action, events[1].Action}, []Action{Skipped, Skipped})
			s.refuses("conflict", optional(release("app 2.0", "a=other")))
			s.holds("a=2", "b=2")
		},
		"a replaced payload with no version stays out": func(s *site) {
			s.accepts(s.add(signed(first, alice)))
			s.accepts(refresh(s.add(signed(second, alice))))
			s.refuses("rollback", s.add(signed(first, alice)))
			s.accepts(s.item(signed(first, alice), "b"))
			s.rollsBack(refresh(s.add(signed(first, alice))))
			s.refuses("rollback", s.add(signed(second, alice)))
		},
		"a revocation spares what another release holds": func(s *site) {
			s.accepts(s.add(signed(v1, alice)), s.add(signed(release("app 1.0.1", "a=1"), alice)), s.add(v1))
			s.accepts(s.add(revocation(v1, alice)))
			s.holds("a=1")
			wantEqual(s.t, s.resolved("old"), noMatch)
		},
		"a revocation lasts, also when it comes first": func(s *site) {
			s.refuses("revoked", s.add(revocation(v1, alice)), s.add(signed(v1, alice)))
			s.accepts(s.add(revocation(v1, alice)))
			respaced := &manifest.Bundle{PayloadType: v1.PayloadType, Payload: append([]byte(" "), v1.Payload...)}
			for _, again := range []*manifest.Bundle{signed(v1, alice), signed(respaced, alice), alice.Sign(v1), v1} {
				s.refuses("revoked", s.add(again))
			}
			wantEqual(s.t, s.accepts(s.add(revocation(v1, alice)))[0].Action, Unchanged)
		},
		"a revocation binds only its publisher": func(s *site) {
			s.accepts(s.add(signed(v1, alice)), s.add(revocation(v1, bob)), s.add(signed(v1, alice, bob)))
			s.holds("a=1", "old=1")
		},
		"one signer of two revokes": func(s *site) {
			rule := publisher("alice", alice, aliceNew)
			rule.Threshold = new(2)
			s.policy = policyOf(rule)
			s.accepts(s.add(signed(v1, alice, aliceNew)), s.add(revocation(v1, aliceNew)))
			s.holds()
		},
		"a weaker import sets no rule": func(s *site) {
			s.accepts(s.add(signed(first, alice)), refresh(s.add(alice.Sign(v2))), refresh(s.add(alice.Sign(second))), refresh(s.add(v10)))
			s.accepts(s.add(signed(release("app 2", "a=other"), alice)), s.add(signed(v1, alice)), s.add(signed(first, alice)))
		},
		"a deleted name vanishes, and keeps its floor": func(s *site) {
			s.accepts(refresh(s.add(signed(v2, alice))))
			must(s.Delete(s.t.Context(), "a"))
			wantEqual(s.t, s.resolved("a"), "")
			s.refuses("rollback", s.add(signed(v1, alice)))
			s.accepts(s.add(signed(v2, alice)))
			s.holds("a=2", "b=2")
		},
		"a value alone stays bare until another joins it": func(s *site) {
			plain := func(value string) Change {
				return Change{Selection: must(verify.InsecureUnsignedValues(map[string]json.RawMessage{"svn": json.RawMessage(value)}, time.Time{}))}
			}
			s.accepts(plain(`7`))
			wantEqual(s.t, s.resolved("svn"), `7`)
			s.accepts(plain(`8`))
			wantEqual(s.t, s.resolved("svn"), `[7,8]`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, newLocation(t))
			story(s)
			s.passesRecheck()
		})
	}
}

func testListsTwice(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	x, y := signed(release("", "a=x", "b=x"), alice), signed(release("", "a=y", "c=y"), alice)
	v1, v2 := signed(release("app 1", "d=1", "e=1"), alice), signed(release("app 2", "d=2", "e=2"), alice)
	lib := signed(release("lib 1", "d=lib"), alice, bob)
	for i, list := range [][]Change{
		{refresh(s.item(x, "a")), s.item(y, "a"), s.item(x, "b")},
		{refresh(s.item(y, "a")), s.item(x, "b"), refresh(s.item(y, "c"))},
		{s.item(v2, "d"), s.item(v1, "d")},
		{refresh(s.item(v1, "d")), s.item(v2, "d"), s.item(v2, "e")},
		{refresh(s.item(v2, "d")), refresh(s.item(v2, "e")), s.item(lib, "d")},
		{s.add(revocation(v1, alice)), refresh(s.add(v2))},
	} {
		s.accepts(list...)
		before := s.dump()
		for _, event := range s.accepts(list...) {
			if event.Action != Unchanged {
				t.Errorf("list %d, run again: %s %s", i, event.Action, event.Record.Name)
			}
		}
		wantSame(t, s.dump(), before)
	}
}

func testKeyRotation(t *testing.T, newLocation locator) {
	v1, v2, bad := release("app 1", "a=1"), release("app 2", "a=2"), release("lib 1", "b=1")
	both := policyOf(publisher("alice", alice, aliceNew))
	newOnly := policyOf(publisher("alice", aliceNew))
	for name, rotate := range map[string]func(s *site){
		"by an import": func(s *site) {
			s.policy = both
			s.accepts(s.add(signed(release("other 1", "c=1"), aliceNew)))
		},
		"by pinning": func(s *site) {
			s.pins(both, nil)
			s.pins(newOnly, &admin)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, newLocation(t))
			s.policy = policyOf(publisher("", alice)) // as --key gives it
			s.accepts(refresh(s.add(signed(v2, alice))), s.add(revocation(bad, alice)))
			rotate(s)
			s.policy = newOnly
			s.refuses("rollback", s.add(signed(v1, aliceNew)))
			s.refuses("revoked", s.add(signed(bad, aliceNew)))
		})
	}
}

func testExpiry(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	open := release("app 1", "open=1")
	dated := signed(testbundle.Release(manifest.Release{Expires: start.Add(30 * day)}, map[string]string{"dated": "1"}), alice)
	s.accepts(s.add(signed(open, alice)), s.add(dated))

	s.clock = start.Add(30*day - time.Second)
	events := s.accepts(s.add(signed(open, alice)), s.add(dated))
	wantSame(t, []Action{events[0].Action, events[1].Action}, []Action{Renewed, Unchanged})
	s.holds("open=1", "dated=1")
	end := time.Date(2028, time.March, 31, 11, 59, 59, 0, time.UTC)
	wantEqual(t, events[0].Record.Expires, end)

	s.clock = start.Add(30 * day)
	s.holds("open=1")
	wantEqual(t, s.resolved("dated"), noMatch)
	wantEqual(t, s.accepts(s.add(alice.Sign(open)))[0].Action, Unchanged)
	wantEqual(t, len(must(s.List(t.Context(), Query{At: end.Add(-time.Second)}))), 1)
	wantEqual(t, len(must(s.List(t.Context(), Query{At: end}))), 0)

	s.clock = start // another replica's clock is behind
	s.passesRecheck()
}

func testHistory(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	v1, v2 := signed(release("app 1", "a=1"), alice), signed(release("app 2", "a=2"), alice)
	for _, change := range []Change{s.add(v1), refresh(s.add(v2)), s.add(revocation(v2, alice))} {
		before := s.dump()
		planned := must(s.Import(t.Context(), []Change{change}, ImportOptions{DryRun: true}))
		wantSame(t, s.dump(), before)
		wantSame(t, describe(s.accepts(change)), describe(planned))
		s.clock = s.clock.Add(time.Hour)
	}
	must(s.Delete(t.Context(), "a"))
	history := must(s.History(t.Context(), ""))
	wantSame(t, describe(history), []string{
		"12h add: added live, by app 1",
		"13h refresh: added live, by app 2", "13h refresh: withdrawn replaced, by app 2", "13h refresh: floor , by app 2",
		"14h revocation: CVE-1: revocation , by " + history[4].Evidence.Release(),
		"14h revocation: CVE-1: withdrawn revoked, by " + history[4].Evidence.Release(),
		"15h values delete: withdrawn deleted, by app 1", "15h values delete: withdrawn deleted, by app 2",
	})
	wantEqual(t, len(must(s.History(t.Context(), "a"))), 6)
	wantEqual(t, string(must(s.Bundle(t.Context(), history[0].Evidence.Bundle))), string(testbundle.File(v1)))
	wantEqual(t, history[0].Evidence.Signers[0].Entries[0].Index, uint64(v1.Entries()[0].GetLogIndex()))
	wantEqual(t, len(must(s.Bundles(t.Context()))), 3)
}

func describe(events []Event) (lines []string) {
	for _, e := range events {
		lines = append(lines, fmt.Sprintf("%dh %s: %s %s, by %s", e.Time.Hour(), e.Cause, e.Action, e.Record.State, e.Evidence.Release()))
	}
	return lines
}

func testOddNames(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	var long strings.Builder // the longest that a manifest allows, and no index can compress it
	for i := range 16 {
		long.WriteString(testbundle.Digest(fmt.Sprint(i)))
	}
	names := []string{`$1`, `%`, `'); DROP TABLE meta; --`, `007`, `7`, `7.0`, `B`, `_`, `a`, `a `, "a\nb", `a\b`, long.String(), "é", "度量"}
	contents := map[string]string{}
	for _, name := range names {
		contents[name] = name
	}
	s.accepts(refresh(s.add(signed(testbundle.Release(manifest.Release{ID: long.String(), Version: "x" + long.String()[1:]}, contents), alice))))
	for _, name := range names {
		records := must(s.List(t.Context(), Query{Name: name}))
		wantEqual(t, len(records), 1)
		wantEqual(t, records[0].JSON, digestJSON(name))
	}
	all := must(s.List(t.Context(), Query{}))
	for i := range all[1:] {
		if all[i].Name >= all[i+1].Name {
			t.Errorf("%q is listed before %q", all[i].Name, all[i+1].Name)
		}
	}
	s.passesRecheck()

	for _, binary := range []string{"a\x00", "\xff"} {
		wantEqual(t, len(must(s.List(t.Context(), Query{Name: binary}))), 0)
		_, err := s.Delete(t.Context(), binary)
		wantRefusal(t, err, "no-value")
	}
	if selection, err := s.verified(release("", "a=1")).Select(verify.Item{ID: "a", Name: "\xff"}); err == nil {
		_, err := s.Import(t.Context(), []Change{{Selection: selection}}, ImportOptions{})
		wantFailure(t, err, fault.StatusBadInput, "not UTF-8")
	}
	_, err := s.Import(t.Context(), []Change{{Selection: &verify.Selection{}}}, ImportOptions{})
	wantFailure(t, err, fault.StatusBadInput, "from package verify")
}
