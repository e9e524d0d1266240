package appraise

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/match"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/rego"
)

// A Value is one reference value and where it came from. Several may share a name.
type Value struct {
	Name string `json:"name"`
	// JSON is the value; for digests, a list of strings in hex.
	JSON json.RawMessage `json:"value"`
	// Kind is the kind of measurement, if known, and Form its parameter "as". They
	// mark SNP digests and init data under any name.
	Kind string `json:"kind,omitempty"`
	Form string `json:"form,omitempty"`

	// Publisher and Release name the release; Release is empty for a value that has none.
	Publisher string `json:"publisher,omitempty"`
	Release   string `json:"release,omitempty"`
	Version   string `json:"version,omitempty"`
	// Payload keeps apart two releases with one id and version.
	Payload string `json:"payload,omitempty"`
	// Group, if set, makes several publishers count as one.
	Group string `json:"group,omitempty"`

	// Signer and LogEntry are only shown, in an [Explanation].
	Signer   string `json:"signer,omitempty"`
	LogEntry string `json:"logEntry,omitempty"`
	// Insecure marks a value that came in without every check.
	Insecure bool `json:"insecure,omitzero"`

	// Expires is when the value stops being live; zero is never.
	Expires time.Time `json:"expires,omitzero"`
	// Withdrawn is empty for a live value, and else says why it is not: "expired",
	// "revoked", "deleted" or another word. No policy sees such a value. A name with
	// no live value left reaches policies with one that cannot match, unless all
	// its values are "deleted".
	Withdrawn string `json:"withdrawn,omitempty"`
}

// withdrawn returns why the value is not live at a time, or "".
func (v *Value) withdrawn(at time.Time) string {
	if v.Withdrawn == "" && !v.Expires.IsZero() && !at.Before(v.Expires) {
		return "expired"
	}
	return v.Withdrawn
}

func (v *Value) origin() match.Origin {
	return match.Origin{Publisher: v.Publisher, Group: v.Group, Release: v.Release, Version: v.Version, Payload: v.Payload}
}

// References is a fixed set of reference values. Values expire in it as time passes.
type References struct {
	values   []Value
	decoded  []any
	expiries []time.Time // in order

	mu    sync.Mutex
	views map[names.Target]*view
}

// NewReferences prepares values for any number of appraisals. Pass the withdrawn
// ones too: without them, a revocation could switch a check off.
func NewReferences(values []Value) (*References, error) {
	r := &References{values: slices.Clone(values), views: map[names.Target]*view{}}
	for _, v := range values {
		decoded, err := claims.Decode(v.JSON)
		if err != nil {
			return nil, fmt.Errorf("the reference value %q: %w", v.Name, err)
		}
		if decoded == nil || len(claims.List(decoded)) == 0 {
			return nil, fmt.Errorf("the reference value %q is %s, which some policies take to allow anything", v.Name, claims.Text(decoded))
		}
		r.decoded = append(r.decoded, decoded)
		if !v.Expires.IsZero() {
			r.expiries = append(r.expiries, v.Expires)
		}
	}
	slices.SortFunc(r.expiries, time.Time.Compare)
	return r, nil
}

// A view is the references as policies see them between two expiries, in one spelling.
type view struct {
	expired int // how many of the expiries have passed
	names   map[string]*entry
	set     *match.Set
	data    *rego.Data
	rims    func() map[string][]party
}

// An entry is all that is known of one name.
type entry struct {
	sources  []source
	live     pool
	insecure bool
	// seen is what a policy gets, if visible.
	seen    any
	visible bool
}

// A source is a value as one view has it.
type source struct {
	*Value
	spelled   any
	withdrawn string
}

func (r *References) view(at time.Time, target names.Target) (*view, error) {
	expired, _ := slices.BinarySearchFunc(r.expiries, at, func(expiry, at time.Time) int {
		if expiry.After(at) {
			return 1
		}
		return -1
	})
	r.mu.Lock()
	defer r.mu.Unlock()
	if v := r.views[target]; v != nil && v.expired == expired {
		return v, nil
	}

	v := &view{expired: expired, names: map[string]*entry{}}
	var matchable []match.Value
	for i := range r.values {
		value := &r.values[i]
		if v.names[value.Name] == nil {
			v.names[value.Name] = &entry{}
		}
		s := source{value, value.spell(r.decoded[i], target), value.withdrawn(at)}
		v.names[value.Name].add(s)
		if s.withdrawn != "deleted" {
			matchable = append(matchable, match.Value{
				Origin: s.origin(),
				Name:   s.Name, Kind: s.Kind, Form: s.Form, Items: claims.List(s.spelled), Withdrawn: s.withdrawn,
			})
		}
	}
	// Some claims are free text, so a guest must not be able to guess this.
	unmatchable := []any{"withdrawn-" + rand.Text()}
	reference := map[string]any{}
	for name, e := range v.names {
		if e.seen = unmatchable; !e.live.empty() {
			e.seen = e.live.value()
		}
		if e.visible {
			reference[name] = e.seen
		}
	}
	v.set, v.rims = match.NewSet(matchable), sync.OnceValue(v.readRIMs)
	var err error
	if v.data, err = rego.NewData(reference, describeReleases(groupReleases(v.names))); err != nil {
		return nil, err
	}
	r.views[target] = v
	return v, nil
}

// spell returns the decoded value as the target's claims have it.
func (v *Value) spell(decoded any, target names.Target) any {
	var items []any
	for _, item := range claims.List(decoded) {
		items = append(items, target.Spell(v.Name, v.Kind, v.Form, item)...)
	}
	if _, isList := decoded.([]any); !isList && len(items) == 1 {
		return items[0]
	}
	return items
}

// reshaped returns the well-known values that a policy tests as Trustee's own policy does,
// and that their releases gave in the other shape. An export would give them so too.
func (v *view) reshaped(program *rego.Program, target names.Target) map[string]any {
	values := map[string]any{}
	for name, wantsList := range program.Lists() {
		e := v.names[name]
		if e == nil || e.live.empty() {
			continue
		}
		switch _, isList := e.seen.([]any); {
		case wantsList == isList || wantsList != target.Listed(name, isList):
		case wantsList:
			values[name] = e.live.items
		case len(e.live.items) == 1:
			values[name] = e.live.items[0]
		}
	}
	return values
}

func (e *entry) add(s source) {
	e.sources = append(e.sources, s)
	e.visible = e.visible || s.withdrawn != "deleted"
	if s.withdrawn == "" {
		e.live.add(s.spelled)
		e.insecure = e.insecure || s.Insecure
	}
}

// A pool is the union of several values of one name.
type pool struct {
	items  []any
	texts  map[string]bool
	isList bool
}

func (p *pool) add(value any) {
	if p.texts == nil {
		p.texts, p.items = map[string]bool{}, []any{}
	}
	_, isList := value.([]any)
	p.isList = p.isList || isList
	for _, item := range claims.List(value) {
		if text := claims.Text(item); !p.texts[text] {
			p.texts[text] = true
			p.items = append(p.items, item)
		}
	}
}

func (p *pool) empty() bool { return p.texts == nil }

// value is a list, unless every value in the pool is the same single one.
func (p *pool) value() any {
	if !p.isList && len(p.items) == 1 {
		return p.items[0]
	}
	return p.items
}

// has takes a claim as JSON text. An absent claim, which is null, matches nothing.
func (p *pool) has(claim string) bool { return p != nil && claim != "null" && p.texts[claim] }
