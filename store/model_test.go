package store

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

var modelSeeds = flag.Uint64("seeds", 4, "how many random histories the model test plays")

const day = 24 * time.Hour

var (
	modelNames = []string{"a", "b", "c"}
	// modelVersions is in ascending order, and has equal spellings side by side.
	modelVersions = [][]string{{""}, {"1.0.0-rc.1"}, {"1.0.0", "v1.0"}, {"1.9.0", "1.9.0+b2"}, {"v1.10.0"}}
)

type model struct {
	*site
	*rand.Rand
	oracle   oracle
	payloads []*payload
	// phase is how far alice has come in changing her key: known by a flag, named
	// with both keys, named with the new one.
	phase    int
	outcomes map[string]int
	// last is the list before, to run again.
	last struct {
		steps   []step
		changes []Change
		phase   int
	}
}

func testModel(t *testing.T, newLocation locator) {
	outcomes := map[string]int{}
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			m := &model{site: newSite(t, newLocation(t)), Rand: rand.New(rand.NewPCG(seed, 0)), oracle: newOracle(), outcomes: outcomes}
			m.play(seed%4 == 3)
		})
	}
	if len(outcomes) != 4 {
		t.Errorf("the imports ended as %v; want each of success, revoked, conflict and rollback", outcomes)
	}
}

func pick[T any](m *model, from []T) T { return from[m.IntN(len(from))] }

func (m *model) oneIn(n int) bool { return m.IntN(n) == 0 }

func (m *model) play(clockGoesBack bool) {
	m.makePayloads()
	m.setPhase(0)
	past := map[time.Time][]string{}
	for range 120 {
		m.clock = m.clock.Add(time.Second)
		switch n := m.IntN(20); {
		case n == 0:
			m.deleteName()
		case n == 1 && clockGoesBack:
			m.clock = m.clock.Add(-time.Duration(m.IntN(200)) * day)
		case n <= 2:
			m.clock = m.clock.Add(time.Duration(m.IntN(300)) * day)
		default:
			m.importSome()
		}
		past[m.clock] = m.oracle.lines(m.clock)
		m.compare()
	}
	for i, at := range slices.SortedFunc(maps.Keys(past), time.Time.Compare) {
		if !clockGoesBack && i%5 == 0 {
			wantSame(m.t, m.lines(must(m.List(m.t.Context(), Query{All: true, AsOf: at}))), past[at])
		}
	}
	m.setPhase(1)
	m.passesRecheck()
}

func (m *model) makePayloads() {
	for len(m.payloads) < 24 {
		p := &payload{id: pick(m, []string{"app", "lib"}), rank: max(0, m.IntN(len(modelVersions)+1)-1), contents: map[string]string{}}
		if p.rank == 0 && !m.oneIn(3) {
			p.id = ""
		}
		if m.oneIn(4) {
			p.expires = start.Add(time.Duration(1+m.IntN(1000)) * day)
		}
		for range 2 {
			p.contents[pick(m, modelNames)] = fmt.Sprint(m.IntN(4))
		}
		p.Bundle = testbundle.Release(manifest.Release{ID: p.id, Version: pick(m, modelVersions[p.rank]), Expires: p.expires}, p.contents)
		p.digest = p.Digest()
		if !slices.ContainsFunc(m.payloads, func(other *payload) bool { return other.digest == p.digest }) {
			m.payloads = append(m.payloads, p)
		}
	}
}

func (m *model) setPhase(phase int) {
	rules := []verify.PublisherRule{publisher("", alice), publisher("alice", alice, aliceNew), publisher("alice", aliceNew)}
	m.phase, m.policy = phase, policyOf(rules[phase], publisher("bob", bob))
}

func (m *model) randomChange() (step, Change) {
	s := step{payload: pick(m, m.payloads), revoke: m.oneIn(12), refresh: m.oneIn(3), whole: m.oneIn(2)}
	for !s.payload.expires.IsZero() && !m.clock.Before(s.payload.expires) {
		s.payload = pick(m, m.payloads)
	}
	s.publishers = pick(m, [][]string{{"alice"}, {"alice"}, {"alice"}, {"bob"}, {"alice", "bob"}})
	bundle, logs := s.payload.Bundle, []*testbundle.Log{theLog}
	if s.revoke {
		bundle = testbundle.Revocation(bundle, "broken")
	} else if s.weak = m.oneIn(6); s.weak {
		logs = nil
	}
	if s.weak && m.oneIn(2) {
		s.publishers = []string{nobody}
	}
	keys := map[string]testbundle.Key{"bob": bob, "alice": pick(m, [][]testbundle.Key{{alice}, {alice, aliceNew}, {aliceNew}}[m.phase])}
	for _, name := range s.publishers {
		if name != nobody {
			bundle = keys[name].Sign(bundle, logs...)
		}
	}

	change := m.add(bundle)
	if s.values = s.payload.contents; !s.whole && !s.revoke {
		id := pick(m, slices.Sorted(maps.Keys(s.values)))
		name := pick(m, []string{id, id, id, "a"})
		s.values = map[string]string{name: s.values[id]}
		change.Selection = must(m.verified(bundle).Select(verify.Item{ID: id, Name: name}))
	}
	change.Refresh = s.refresh
	return s, change
}

func (m *model) importSome() {
	var steps []step
	var changes []Change
	for range pick(m, []int{1, 1, 2, 4}) {
		s, change := m.randomChange()
		steps, changes = append(steps, s), append(changes, change)
	}
	if m.oneIn(4) && m.last.phase == m.phase && m.last.steps != nil {
		steps, changes = m.last.steps, m.last.changes
	}
	m.last.steps, m.last.changes, m.last.phase = steps, changes, m.phase
	options := ImportOptions{AllowRollback: m.oneIn(5), DryRun: m.oneIn(10)}
	next, reason := m.oracle.imported(steps, m.clock, options.AllowRollback)
	_, err := m.Import(m.t.Context(), changes, options)
	if m.outcomes[reason]++; reason != "" {
		wantRefusal(m.t, err, reason)
		return
	}
	if err != nil {
		m.t.Fatal(err)
	}
	if options.DryRun {
		return
	}
	m.oracle = next
	if m.phase < 2 && steps[0].publishers[0] == "alice" && m.oneIn(10) {
		m.setPhase(m.phase + 1)
	}
}

func (m *model) deleteName() {
	name := pick(m, modelNames)
	want := m.oracle.withdraw(Deleted, func(k entryKey) bool { return k.name == name })
	events, err := m.Delete(m.t.Context(), name)
	if wantEqual(m.t, len(events), len(want)); len(want) == 0 {
		wantRefusal(m.t, err, "no-value")
	}
}

func (m *model) lines(records []Record) (lines []string) {
	for _, r := range records {
		who := r.Evidence.Publisher
		if who != nobody && who != "bob" {
			who = "alice" // or her first key, while she had no name
		}
		lines = append(lines, line(who, r.Evidence.Payload, r.Name, r.JSON, r.State, r.Expires, r.Evidence.Insecure != ""))
	}
	slices.Sort(lines)
	return lines
}

func (m *model) compare() {
	records := must(m.List(m.t.Context(), Query{All: true}))
	wantSame(m.t, m.lines(records), m.oracle.lines(m.clock))
	resolved := Resolve(records)
	for _, name := range modelNames {
		var items []json.RawMessage
		if text, ok := resolved[name]; ok && json.Unmarshal(text, &items) != nil {
			m.t.Fatalf("%s resolves to %s", name, text)
		}
		var got []string
		for _, item := range items {
			got = append(got, string(item))
		}
		slices.Sort(got)
		wantSame(m.t, got, m.oracle.visible(name, m.clock))
	}
}
