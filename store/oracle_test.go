package store

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/manifest"
)

// The oracle is the manual's rules over plain maps. It knows publishers by name
// and versions by rank, and calls nothing of the store.
type oracle struct {
	entries           map[entryKey]entry
	floors            map[[2]string]int  // by publisher and release id
	revoked, replaced map[[2]string]bool // by publisher and payload
}

const nobody = ""

// A payload is a release as the model knows it. Its rank is 0 if it has no version.
type payload struct {
	*manifest.Bundle
	digest, id string
	rank       int
	expires    time.Time
	contents   map[string]string
}

type entryKey struct {
	publisher     string
	payload       *payload
	name, content string
}

type entry struct {
	withdrawn State
	expires   time.Time
	weak      bool
}

// A step is one change of an import.
type step struct {
	payload                      *payload
	publishers                   []string
	values                       map[string]string
	revoke, refresh, whole, weak bool
}

func newOracle() oracle {
	return oracle{map[entryKey]entry{}, map[[2]string]int{}, map[[2]string]bool{}, map[[2]string]bool{}}
}

func (o oracle) clone() oracle {
	return oracle{maps.Clone(o.entries), maps.Clone(o.floors), maps.Clone(o.revoked), maps.Clone(o.replaced)}
}

// A trial is an import under way.
type trial struct {
	oracle
	now      time.Time
	rollback bool
	takenOut map[entryKey]step
	later    []step
}

// imported returns the state after an import, or the reason for which it is refused.
func (o oracle) imported(steps []step, now time.Time, rollback bool) (oracle, string) {
	t := trial{o.clone(), now, rollback, map[entryKey]step{}, steps}
	for _, s := range steps {
		t.later = t.later[1:]
		var reasons []string
		for _, publisher := range s.publishers {
			reasons = append(reasons, t.apply(publisher, s))
		}
		if !slices.Contains(reasons, "") {
			return o, reasons[0]
		}
	}
	for key, by := range t.takenOut {
		if key.payload.rank == 0 && key.payload != by.payload && !by.weak {
			t.replaced[[2]string{key.publisher, key.payload.digest}] = true
		}
	}
	return t.oracle, ""
}

func (t trial) apply(publisher string, s step) (reason string) {
	p := s.payload
	if s.revoke {
		t.revoked[[2]string{publisher, p.digest}] = true
		t.withdraw(Revoked, func(k entryKey) bool { return k.payload == p && (k.publisher == publisher || k.publisher == nobody) })
		return ""
	}
	if reason := t.refusal(publisher, s); reason != "" {
		return reason
	}
	for name, content := range s.values {
		key := entryKey{publisher, p, name, content}
		old, held := t.entries[key]
		if _, back := t.takenOut[key]; back {
			old.withdrawn = ""
			delete(t.takenOut, key)
		}
		next := entry{expires: cmp.Or(p.expires, t.now.AddDate(1, 0, 0)), weak: s.weak}
		if held && old.withdrawn == "" && (s.weak && !old.weak || s.weak == old.weak && next.expires.Sub(old.expires).Abs() < 21*day) {
			next = old
		}
		t.entries[key] = next
	}
	if !s.refresh {
		return ""
	}
	for _, key := range t.withdraw(Replaced, func(k entryKey) bool {
		content, named := s.values[k.name]
		if s.whole && p.rank > 0 {
			return k.publisher == publisher && (k.payload.id == p.id && k.payload != p || named && k.payload.rank == 0)
		}
		return k.publisher == publisher && named && (k.payload != p || k.content != content)
	}) {
		t.takenOut[key] = s
	}
	if p.rank > 0 && !s.weak {
		t.floors[[2]string{publisher, p.id}] = p.rank
	}
	return ""
}

func (t trial) refusal(publisher string, s step) string {
	p := s.payload
	var revoked, conflict, goesBack bool
	for _, ruler := range []string{"alice", "bob"} {
		if ruler != publisher && publisher != nobody {
			continue
		}
		revoked = revoked || t.revoked[[2]string{ruler, p.digest}]
		goesBack = goesBack || p.rank > 0 && p.rank < t.floors[[2]string{ruler, p.id}]
		for name := range s.values {
			goesBack = goesBack || t.replaced[[2]string{ruler, p.digest}] && !t.stillHas(publisher, p, name)
		}
	}
	for k, e := range t.entries {
		if p.rank > 0 && k.publisher == publisher && k.payload.id == p.id && k.payload != p && e.withdrawn == "" && !e.weak {
			conflict = conflict || k.payload.rank == p.rank
			goesBack = goesBack || s.refresh && k.payload.rank > p.rank && !t.comesAgain(k)
		}
	}
	for name, content := range s.values {
		revoked = revoked || publisher == nobody && t.valueRevoked(name, content)
	}
	switch {
	case revoked:
		return "revoked"
	case conflict:
		return "conflict"
	case goesBack && !t.rollback:
		return "rollback"
	}
	return ""
}

// valueRevoked reports whether a value came with a revoked release, and no other has it live.
func (t trial) valueRevoked(name, content string) (revoked bool) {
	for k, e := range t.entries {
		if k.name != name || k.content != content {
			continue
		}
		if e.state(t.now) == Live {
			return false
		}
		for _, ruler := range []string{"alice", "bob"} {
			revoked = revoked || e.withdrawn != "" && (ruler == k.publisher || k.publisher == nobody) && t.revoked[[2]string{ruler, k.payload.digest}]
		}
	}
	return revoked
}

func (t trial) comesAgain(k entryKey) bool {
	return slices.ContainsFunc(t.later, func(s step) bool {
		return !s.revoke && s.payload == k.payload && s.values[k.name] == k.content && slices.Contains(s.publishers, k.publisher)
	})
}

func (t trial) stillHas(publisher string, p *payload, name string) bool {
	for k, e := range t.entries {
		if _, takenOut := t.takenOut[k]; k.publisher == publisher && k.payload == p && k.name == name && (e.withdrawn == "" || takenOut) {
			return true
		}
	}
	return false
}

func (o oracle) withdraw(state State, match func(entryKey) bool) (keys []entryKey) {
	for k, e := range o.entries {
		if match(k) && (e.withdrawn == "" || state == Deleted && e.withdrawn != Deleted) {
			e.withdrawn = state
			o.entries[k], keys = e, append(keys, k)
		}
	}
	return keys
}

func (e entry) state(now time.Time) State {
	if e.withdrawn == "" && now.Before(e.expires) {
		return Live
	}
	return cmp.Or(e.withdrawn, Expired)
}

func line(publisher, payload, name, value string, state State, expires time.Time, weak bool) string {
	return fmt.Sprintf("\n%s %.15s %s=%.7s %s %s weak=%t", publisher, payload, name, value, state, expires.Format(time.RFC3339), weak)
}

func (o oracle) lines(now time.Time) (lines []string) {
	for k, e := range o.entries {
		lines = append(lines, line(k.publisher, k.payload.digest, k.name, digestJSON(k.content), e.state(now), e.expires, e.weak))
	}
	slices.Sort(lines)
	return lines
}

// visible returns what a policy sees under a name, sorted.
func (o oracle) visible(name string, now time.Time) (values []string) {
	known := false
	for k, e := range o.entries {
		known = known || k.name == name && e.withdrawn != Deleted
		if k.name == name && e.state(now) == Live {
			values = append(values, digestJSON(k.content))
		}
	}
	if known && values == nil {
		return []string{`"` + NoMatch + `"`}
	}
	slices.Sort(values)
	return slices.Compact(values)
}
