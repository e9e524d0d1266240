package site

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// A skip is a record, or part of one, that [adopt] left out.
type skip struct{ Name, Reason string }

// adopt returns the changes that bring another provider's records into a store,
// unsigned and each with its own expiry. held is what the store has, so that an
// old export cannot bring a revoked value back. A name whose values were all
// withdrawn comes too, with no live value, so that no export leaves it out.
func adopt(records []rvps.Record, held []Value, refresh bool, now time.Time) (changes []store.Change, skipped []skip, err error) {
	type group struct {
		expires int64
		refresh bool
	}
	revoked, isHeld := revokedValues(held, now), map[string]bool{}
	for _, v := range held {
		isHeld[v.Name] = true
	}
	var withdrawn []string
	groups, order := map[group]map[string]json.RawMessage{}, []group{}
	for _, r := range records {
		value, reason, err := admissible(r, revoked, now)
		if err != nil {
			return nil, nil, fmt.Errorf("%.80q: %w", r.Name, err)
		}
		if reason != "" {
			skipped = append(skipped, skip{r.Name, reason})
		}
		if value == nil {
			if reason != reasonEmpty && (refresh || !isHeld[r.Name]) {
				withdrawn = append(withdrawn, r.Name)
			}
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
		selection, err := verify.InsecureUnsignedValues(groups[g], time.Unix(g.expires, 0).UTC())
		if err != nil {
			return nil, nil, err
		}
		changes = append(changes, store.Change{Selection: selection, Refresh: g.refresh})
	}
	for names := range slices.Chunk(withdrawn, namesPerRelease) {
		selection, err := expiredRelease(names)
		if err != nil {
			return nil, nil, err
		}
		changes = append(changes, store.Change{Selection: selection, Refresh: refresh})
	}
	return changes, skipped, nil
}

const (
	reasonEmpty     = "it has no value"
	withdrawnNames  = "withdrawn-names" // an id only because a manifest needs one to expire
	namesPerRelease = 1000              // well within what a manifest holds
)

var noMatchDigest = fmt.Sprintf("%x", sha256.Sum256([]byte(store.NoMatch)))

// OnlyKeepsName reports whether r is no one's value, and only keeps its name in the store.
func OnlyKeepsName(r store.Record) bool {
	return r.Evidence != nil && r.Evidence.Insecure == verify.Unsigned && r.Evidence.ReleaseID == withdrawnNames && r.String() == noMatchDigest
}

// expiredRelease gives each name a digest that matches nothing and expired long
// ago. A store knows a name only by its values.
func expiredRelease(names []string) (*verify.Selection, error) {
	expires := time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	m := manifest.Manifest{Release: manifest.Release{ID: withdrawnNames, Expires: expires}, Measurements: map[string]manifest.Measurement{}}
	noMatch := manifest.Measurement{Algorithm: "sha256", Value: noMatchDigest}
	for _, name := range names {
		m.Measurements[name] = noMatch
	}
	payload, err := m.Marshal()
	if err != nil {
		return nil, err
	}
	var noPolicy *verify.Policy
	bundle := &manifest.Bundle{PayloadType: manifest.ReleaseType, Payload: payload}
	verified, err := noPolicy.Verify(bundle, verify.Options{At: expires.Add(-time.Second), InsecureAllowUnsigned: true})
	if err != nil {
		return nil, err
	}
	return verified.All()
}

// admissible returns what of r may enter a store, and why the rest may not.
func admissible(r rvps.Record, revoked map[meaning]bool, now time.Time) (value any, reason string, err error) {
	if !r.Expires.IsZero() && !now.Before(r.Expires) {
		return nil, "it expired at " + printable.Time(r.Expires), nil
	}
	if value, err = claims.Decode(r.Value); err != nil {
		return nil, "", err
	}
	items := claims.List(value)
	if value == nil || len(items) == 0 {
		return nil, reasonEmpty, nil
	}
	items = slices.DeleteFunc(items, func(item any) bool {
		switch text := claims.Text(item); {
		case rvps.IsStandIn(text):
			reason = "rvctl's stand-in for withdrawn values is no value"
		case revoked[meaning{r.Name, refvalue.Meaning(text)}]:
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

// A meaning is a value of a name, in any spelling.
type meaning struct{ name, value string }

// revokedValues tells the values that were revoked and that no other release has live.
func revokedValues(values []Value, now time.Time) map[meaning]bool {
	revoked := map[meaning]bool{}
	for _, v := range values {
		if v.State == store.Revoked || v.ReleaseRevoked {
			revoked[meaning{v.Name, refvalue.Meaning(v.JSON)}] = true
		}
	}
	for _, v := range values {
		if v.LiveAt(now) {
			delete(revoked, meaning{v.Name, refvalue.Meaning(v.JSON)})
		}
	}
	return revoked
}

// AddRecords adds the records of another provider's file. held is what the store has.
// It reports whether any record, or part of one, was left out.
func (im *Import) AddRecords(path string, records []rvps.Record, held []Value, refresh bool) (anySkipped bool, err error) {
	changes, skipped, err := adopt(records, held, refresh, time.Now())
	if err != nil {
		return false, input.FileError(path, err)
	}
	for _, s := range skipped {
		im.warn("%s: skipped in %q: %s", path, s.Name, s.Reason)
	}
	for _, change := range changes {
		change.Label = path
		im.changes = append(im.changes, change)
	}
	return len(skipped) > 0, nil
}

// Empty reports whether nothing has been added.
func (im *Import) Empty() bool { return len(im.changes) == 0 }
