package push

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
)

const parallelQueries = 8

// An Action is what happens to one name on the target.
type Action string

// The actions.
const (
	Add       Action = "add"
	Update    Action = "update"
	Withdraw  Action = "withdraw" // it gets a value that cannot match
	Delete    Action = "delete"
	Renew     Action = "renew" // the same value, for another 12 months
	Unchanged Action = "unchanged"
)

// A Change is the plan for one name.
type Change struct {
	Name   string
	Action Action
	// Added and Removed are values, as JSON. Foreign counts the removed ones that the store never had.
	Added, Removed []string
	Foreign        int

	// Gap says that the name was absent from the target for a moment.
	Gap bool
	// Err says why the target does not hold what it should.
	Err error

	have, want any // decoded JSON, or nil for an absent name
}

// Options adjust a push.
type Options struct {
	Version trustee.Version
	// Guessed says that Version is only the default, which the target's answers may then not contradict.
	Guessed bool
	// Renew also writes the names that are right already.
	Renew bool
	// At is the time at which expiry is judged.
	At time.Time
}

// A Plan is what a push would change.
type Plan struct {
	// Changes has each of the store's names, in order, except a deleted one that needs nothing.
	Changes []*Change
	// Merges says that the target is of the Anolis kind.
	Merges bool
	// Unread holds the names that the target refused to look up. They count as absent.
	Unread map[string]error

	target Target
	lists  bool // the target answers a query for all names
}

// NewPlan compares the target with the values, which must include those that are not live.
func NewPlan(ctx context.Context, target Target, values []site.Value, o Options) (*Plan, error) {
	p := &Plan{target: target, Unread: map[string]error{}}
	if err := p.identify(ctx, o); err != nil {
		return nil, err
	}
	ours := map[string]map[string]bool{}
	for _, v := range values {
		if ours[v.Name] == nil {
			ours[v.Name] = map[string]bool{}
		}
		ours[v.Name][refvalue.Meaning(v.JSON)] = true
	}
	names := slices.Sorted(maps.Keys(ours))
	held, err := p.read(ctx, names)
	if err != nil {
		return nil, err
	}
	wanted := rvps.Map(site.Records(values, o.Version, o.At))
	// Where a record lapses and an overwrite prolongs it, renewing costs nothing.
	renew := o.Renew || o.Version.DropsExpired() && !p.Merges
	for _, name := range names {
		c := &Change{Name: name, have: held[name]}
		if wanted[name] == nil {
			c.want = p.afterDeletion(c.have, ours[name])
		} else if c.want, err = claims.Decode(wanted[name]); err != nil {
			return nil, err
		}
		if same := p.same(c.have, c.want); wanted[name] != nil || !same {
			c.describe(same, renew, ours[name])
			p.Changes = append(p.Changes, c)
		}
	}
	return p, nil
}

// identify asks for all names, which tells the families of Trustee apart. It
// matters because digests in the wrong encoding lock every SNP guest out.
func (p *Plan) identify(ctx context.Context, o Options) error {
	all, err := p.target.query(ctx, "")
	if err != nil && (isFatal(err) || !o.Version.QueriesByName()) {
		return err
	}
	p.lists, p.Merges = err == nil && all != nil, o.Version.Merges()
	switch {
	case !o.Version.QueriesByName() && !p.lists:
		return fmt.Errorf("the target does not list its names as Trustee %s does, so it is %s or later; check --trustee", o.Version, trustee.V016)
	case !o.Version.QueriesByName() || !p.lists:
		return nil
	}
	// Anolis and rvctl serve read both ways. Older providers list all names whatever is asked for.
	one, err := p.target.query(ctx, "rvctl-no-such-name")
	if isFatal(err) {
		return err
	} else if one != nil || o.Guessed {
		return fmt.Errorf("the target lists all its names, which Trustee %s does not; say what it is with --trustee, such as %s or %s, or for rvctl serve the version that it serves, even if that is the default", o.Version, trustee.V015, trustee.Anolis)
	}
	p.Merges = true
	return nil
}

// read returns the decoded values that the target has for the names.
func (p *Plan) read(ctx context.Context, names []string) (map[string]any, error) {
	if p.lists {
		text, err := p.target.query(ctx, "")
		if err != nil {
			return nil, err
		}
		all, err := claims.DecodeObject(text)
		if err != nil {
			return nil, fmt.Errorf("the target's answer is no object of names and values: %w", err)
		}
		return all, nil
	}
	texts, errs := make([][]byte, len(names)), make([]error, len(names))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelQueries)
	for i, name := range names {
		group.Go(func() error {
			if texts[i], errs[i] = p.target.query(ctx, name); isFatal(errs[i]) || errors.Is(errs[i], errNoRoute) {
				return errs[i]
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	held := map[string]any{}
	for i, name := range names {
		var err error
		if errs[i] != nil { // some storage refuses some names, which must not hold up the others
			p.Unread[name] = errs[i]
		} else if texts[i] != nil {
			held[name], err = claims.Decode(texts[i])
		}
		if err != nil {
			return nil, fmt.Errorf("the target's answer for %q is no JSON: %w", name, err)
		}
	}
	return held, nil
}

// afterDeletion returns what should stay under a name that the store has deleted.
// Values that were never ours do, since the name may be someone else's by now.
func (p *Plan) afterDeletion(have any, ours map[string]bool) any {
	if have == nil {
		return nil
	}
	items := claims.List(have)
	rest := slices.DeleteFunc(slices.Clone(items), func(item any) bool {
		return ours[refvalue.Meaning(claims.Text(item))] || rvps.IsStandIn(claims.Text(item))
	})
	switch {
	case len(rest) == len(items):
		return have
	case len(rest) > 0:
		return rest
	case p.Merges:
		return nil
	}
	return []any{store.NoMatch} // upstream has no delete
}

// same ignores the order of a list where a merge decides it.
func (p *Plan) same(a, b any) bool {
	_, aIsList := a.([]any)
	_, bIsList := b.([]any)
	if p.Merges && aIsList && bIsList {
		return len(missing(a, b)) == 0 && len(missing(b, a)) == 0
	}
	return claims.Text(a) == claims.Text(b)
}

// missing returns the JSON of the items of value that other lacks.
func missing(value, other any) (texts []string) {
	if value == nil {
		return nil
	}
	has := map[string]bool{}
	for _, item := range claims.List(other) {
		has[claims.Text(item)] = true
	}
	for _, item := range claims.List(value) {
		if text := claims.Text(item); !has[text] {
			texts = append(texts, text)
		}
	}
	return texts
}

func (c *Change) describe(same, renew bool, ours map[string]bool) {
	switch {
	case same && renew:
		c.Action = Renew
	case same:
		c.Action = Unchanged
	case c.want == nil:
		c.Action = Delete
	case rvps.IsStandIn(strings.Trim(claims.Text(c.want), "[]")):
		c.Action = Withdraw
	case c.have == nil:
		c.Action = Add
	default:
		c.Action = Update
	}
	c.Added = slices.DeleteFunc(missing(c.want, c.have), rvps.IsStandIn)
	c.Removed = slices.DeleteFunc(missing(c.have, c.want), rvps.IsStandIn)
	for _, text := range c.Removed {
		if !ours[refvalue.Meaning(text)] {
			c.Foreign++
		}
	}
}

func (c *Change) record(value any) rvps.Record {
	return rvps.Record{Name: c.Name, Value: json.RawMessage(claims.Text(value))}
}
