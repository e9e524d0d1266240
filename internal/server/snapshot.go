package server

import (
	"context"
	"sort"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
)

// A snapshot is a store at one revision. It needs nothing more from the store,
// and works out each answer when that is first asked for.
type snapshot struct {
	store    *store.Store
	revision int64
	version  trustee.Version

	values     []rvps.Value // by name
	kinds      rvps.Kinds   // handed on, so that each bundle is parsed once in the server's life
	policies   map[string]*policy
	references func() (*appraise.References, error)

	answers sync.Map // from a name in values to its answer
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
func load(ctx context.Context, s *store.Store, revision int64, version trustee.Version, last *snapshot) (next *snapshot, err error) {
	if last == nil {
		last = &snapshot{kinds: rvps.Kinds{}}
	}
	next = &snapshot{store: s, revision: revision, version: version, kinds: last.kinds}
	if next.values, err = rvps.Load(ctx, s, next.kinds); err != nil {
		return nil, err
	}
	if next.policies, err = loadPolicies(ctx, s, last.policies); err != nil {
		return nil, err
	}
	next.references = sync.OnceValues(func() (*appraise.References, error) { return site.References(next.values) })
	return next, nil
}

// value returns what a policy sees under a name, or "" if the name is unknown.
func (s *snapshot) value(name string, at time.Time) string {
	if known, ok := s.answers.Load(name); ok && known.(answer).holdsAt(at) {
		return known.(answer).text
	}
	first := sort.Search(len(s.values), func(i int) bool { return s.values[i].Name >= name })
	end := first
	for end < len(s.values) && s.values[end].Name == name {
		end++
	}
	records := rvps.Records(s.values[first:end], s.version, at)
	if len(records) == 0 {
		return ""
	}
	fresh := answer{string(records[0].Value), records[0].Expires}
	s.answers.Store(records[0].Name, fresh)
	return fresh.text
}

// allValues returns the object of every name, which all callers share.
func (s *snapshot) allValues(at time.Time) string {
	s.allMu.Lock()
	defer s.allMu.Unlock()
	if s.all.holdsAt(at) {
		return s.all.text
	}
	text, until := []byte("{"), time.Time{}
	for i, record := range rvps.Records(s.values, s.version, at) {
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
