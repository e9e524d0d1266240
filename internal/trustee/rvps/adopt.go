package rvps

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/claims"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// A Skip is a record, or part of one, that [Adopt] left out.
type Skip struct{ Name, Reason string }

// Adopt returns the changes that bring another provider's records into a store,
// unsigned and each with its own expiry. held is what the store has, so that an
// old export cannot bring a revoked value back.
func Adopt(records []Record, held []Value, refresh bool, now time.Time) (changes []store.Change, skipped []Skip, err error) {
	type group struct {
		expires int64
		refresh bool
	}
	revoked := revokedValues(held, now)
	groups, order := map[group]map[string]json.RawMessage{}, []group{}
	for _, r := range records {
		value, reason, err := admissible(r, revoked[r.Name], now)
		if err != nil {
			return nil, nil, fmt.Errorf("%.80q: %w", r.Name, err)
		}
		if reason != "" {
			skipped = append(skipped, Skip{r.Name, reason})
		}
		if value == nil {
			continue
		}
		// A lone value replaces the last, or the name would turn into a list.
		_, isList := value.([]any)
		g := group{r.Expires.Unix(), refresh || !isList}
		if groups[g] == nil {
			groups[g], order = map[string]json.RawMessage{}, append(order, g)
		}
		groups[g][r.Name] = json.RawMessage(claims.Text(value))
	}
	for _, g := range order {
		selection, err := verify.InsecureUnsignedValuesUntil(groups[g], time.Unix(g.expires, 0).UTC())
		if err != nil {
			return nil, nil, err
		}
		changes = append(changes, store.Change{Selection: selection, Refresh: g.refresh})
	}
	return changes, skipped, nil
}

// admissible returns what of r may enter a store, and why the rest may not.
func admissible(r Record, revoked map[string]bool, now time.Time) (value any, reason string, err error) {
	if !r.Expires.IsZero() && !now.Before(r.Expires) {
		return nil, "it expired at " + r.Expires.UTC().Format(timeLayout), nil
	}
	if value, err = claims.Decode(r.Value); err != nil {
		return nil, "", err
	}
	items := claims.List(value)
	if value == nil || len(items) == 0 {
		return nil, "it has no value", nil
	}
	items = slices.DeleteFunc(items, func(item any) bool {
		switch text := claims.Text(item); {
		case IsStandIn(text):
			reason = "rvctl's stand-in for withdrawn values is no value"
		case revoked[text]:
			reason = fmt.Sprintf("the value %.100s was revoked", text)
		default:
			return false
		}
		return true
	})
	switch {
	case reason == "":
		return value, "", nil
	case len(items) == 0:
		return nil, reason, nil
	}
	return items, reason + "; the other values are kept", nil
}

// Filler is a list item that matches no claim and is no string, which makes Anolis
// replace the list instead of merging it.
const Filler = `{"rvctl":"this list is being replaced"}`

// IsStandIn reports whether a list item, as JSON, is one that rvctl wrote so that it would never match.
func IsStandIn(item string) bool { return item == `"`+store.NoMatch+`"` || item == Filler }

// Spellings returns the JSON that the value has in each version's exports.
func Spellings(value Value) []string {
	all := map[string]bool{}
	for _, text := range []string{value.JSON, Encode(value, trustee.Newest), Encode(value, trustee.V013)} {
		if decoded, err := claims.Decode([]byte(text)); err == nil {
			all[claims.Text(decoded)] = true
		}
	}
	return slices.Sorted(maps.Keys(all))
}

// revokedValues returns, by name, the values that were revoked and that no other release has live.
func revokedValues(values []Value, now time.Time) map[string]map[string]bool {
	revoked := map[string]map[string]bool{}
	for _, v := range values {
		if v.State != store.Revoked {
			continue
		}
		if revoked[v.Name] == nil {
			revoked[v.Name] = map[string]bool{}
		}
		for _, text := range Spellings(v) {
			revoked[v.Name][text] = true
		}
	}
	for _, v := range values {
		if revoked[v.Name] != nil && v.LiveAt(now) {
			for _, text := range Spellings(v) {
				delete(revoked[v.Name], text)
			}
		}
	}
	return revoked
}
