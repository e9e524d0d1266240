package follower

import (
	"context"
	"crypto/sha512"
	"encoding/base64"
	"sort"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/store"
)

// A Snapshot is a store at one revision. It needs nothing more from the store,
// and works out each answer when that is first asked for.
type Snapshot struct {
	Store    *store.Store
	Revision int64
	version  trustee.Version

	Values     []site.Value // by name
	Policies   map[string]*Policy
	References func() (*appraise.References, error)
	// Vouchers is [site.Vouchers].
	Vouchers func() map[appraise.Release][]string

	answers sync.Map // from a name in Values to its answer
	allMu   sync.Mutex
	all     answer
}

// An answer is JSON text, and the time at which a value in it expires, if one does.
type answer struct {
	text  string
	until time.Time
}

func (a answer) holdsAt(t time.Time) bool {
	return a.text != "" && (a.until.IsZero() || t.Before(a.until))
}

// load reads the store. It takes over from last, which may be nil, what has not changed.
func load(ctx context.Context, s *store.Store, revision int64, version trustee.Version, last *Snapshot) (next *Snapshot, err error) {
	if last == nil {
		last = &Snapshot{}
	}
	next = &Snapshot{Store: s, Revision: revision, version: version}
	if next.Values, err = site.Load(ctx, s); err != nil {
		return nil, err
	}
	if next.Policies, err = loadPolicies(ctx, s, last.Policies); err != nil {
		return nil, err
	}
	next.References = sync.OnceValues(func() (*appraise.References, error) { return site.References(next.Values) })
	next.Vouchers = sync.OnceValue(func() map[appraise.Release][]string { return site.Vouchers(next.Values) })
	return next, nil
}

// Value returns what a policy sees under a name, or "" if the name is unknown.
func (s *Snapshot) Value(name string, at time.Time) string {
	if known, ok := s.answers.Load(name); ok && known.(answer).holdsAt(at) {
		return known.(answer).text
	}
	first := sort.Search(len(s.Values), func(i int) bool { return s.Values[i].Name >= name })
	end := first
	for end < len(s.Values) && s.Values[end].Name == name {
		end++
	}
	records := site.Records(s.Values[first:end], s.version, at)
	if len(records) == 0 {
		return ""
	}
	fresh := answer{string(records[0].Value), records[0].Expires}
	s.answers.Store(records[0].Name, fresh)
	return fresh.text
}

// AllValues returns the object of every name, which all callers share.
func (s *Snapshot) AllValues(at time.Time) string {
	s.allMu.Lock()
	defer s.allMu.Unlock()
	if s.all.holdsAt(at) {
		return s.all.text
	}
	text, until := []byte("{"), time.Time{}
	for i, record := range site.Records(s.Values, s.version, at) {
		if i > 0 {
			text = append(text, ',')
		}
		text, _ = jsontext.AppendQuote(text, record.Name) // which mends invalid UTF-8
		text = append(append(text, ':'), record.Value...)
		if !record.Withdrawn && (until.IsZero() || record.Expires.Before(until)) {
			until = record.Expires
		}
	}
	s.all = answer{string(append(text, '}')), until}
	return s.all.text
}

// CountLive counts the values that are neither withdrawn nor expired.
func (s *Snapshot) CountLive() (live int64) {
	now := time.Now()
	for i := range s.Values {
		if s.Values[i].LiveAt(now) {
			live++
		}
	}
	return live
}

// A Policy is an attestation policy of the store. It is compiled when first used.
type Policy struct {
	ID, Rego string
	// Encoded and Hash, a SHA-384, are in base64url, as Anolis gives them.
	Encoded, Hash string
	Compiled      func() (*appraise.Policy, error)
}

// NewPolicy describes the policy that compiled returns.
func NewPolicy(id, rego string, compiled func() (*appraise.Policy, error)) *Policy {
	sum, encode := sha512.Sum384([]byte(rego)), base64.RawURLEncoding.EncodeToString
	return &Policy{ID: id, Rego: rego, Encoded: encode([]byte(rego)), Hash: encode(sum[:]), Compiled: compiled}
}

// loadPolicies keeps those of last whose text has not changed.
func loadPolicies(ctx context.Context, s *store.Store, last map[string]*Policy) (map[string]*Policy, error) {
	all, err := s.AttestationPolicies(ctx)
	policies := map[string]*Policy{}
	for _, p := range all {
		if old := last[p.ID]; old != nil && old.Rego == p.Rego {
			policies[p.ID] = old
			continue
		}
		policies[p.ID] = NewPolicy(p.ID, p.Rego, sync.OnceValues(func() (*appraise.Policy, error) { return appraise.Compile(p.ID, []byte(p.Rego)) }))
	}
	return policies, err
}
