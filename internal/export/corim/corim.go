package corim

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/rvctl/rvctl/internal/export/guests"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/site"
)

// CBOR tags.
const (
	tagTime  = 1
	tagURI   = 32
	tagOID   = 111
	tagCoRIM = 501
	tagCoMID = 506
	tagSVN   = 552
	tagBytes = 560
)

type document struct {
	ID       string     `cbor:"0,keyasint"`
	Tags     []cbor.Tag `cbor:"1,keyasint"`
	Profile  cbor.Tag   `cbor:"3,keyasint"`
	Validity *validity  `cbor:"4,keyasint,omitempty"`
}

type validity struct {
	NotAfter cbor.Tag `cbor:"1,keyasint"`
}

type comid struct {
	Identity struct {
		ID string `cbor:"0,keyasint"`
	} `cbor:"1,keyasint"`
	Triples struct {
		References []triple `cbor:"0,keyasint"`
	} `cbor:"4,keyasint"`
}

// A triple says that an environment is good if it has all of the measurements.
type triple struct {
	_            struct{} `cbor:",toarray"`
	Environment  environment
	Measurements []measurement
}

type environment struct {
	Class    class     `cbor:"0,keyasint"`
	Instance *cbor.Tag `cbor:"1,keyasint,omitempty"`
}

type class struct {
	ID cbor.Tag `cbor:"0,keyasint"`
}

type measurement struct {
	Key    any      `cbor:"0,keyasint"` // a number or text
	Values measured `cbor:"1,keyasint"`
}

type measured struct {
	SVN     *cbor.Tag  `cbor:"1,keyasint,omitempty"`
	Digests []digest   `cbor:"2,keyasint,omitempty"`
	Raw     *cbor.Tag  `cbor:"4,keyasint,omitempty"`
	Name    string     `cbor:"11,keyasint,omitempty"`
	Keys    []cbor.Tag `cbor:"13,keyasint,omitempty"`
}

type digest struct {
	_         struct{} `cbor:",toarray"`
	Algorithm int
	Value     []byte
}

// digestOf numbers the SHA-2 of that length as IANA's Named Information registry does.
func digestOf(value []byte) []digest {
	return []digest{{Algorithm: map[int]int{32: 1, 48: 7, 64: 8}[len(value)], Value: value}}
}

func tagged(data []byte) *cbor.Tag { return &cbor.Tag{Number: tagBytes, Content: data} }

// A profile maps one kind of guest to triples.
type profile struct {
	uri   string
	shape guests.Shape
	// triples may add to the result's warnings.
	triples func(guests.Guest, *Result) ([]triple, error)
}

var profiles = map[string]profile{"snp": snpProfile, "psa": psaProfile}

// Profiles lists the profiles by name.
func Profiles() []string { return slices.Sorted(maps.Keys(profiles)) }

// Options adjust a CoRIM.
type Options struct {
	// Profile is "snp" or "psa". Empty means the one that the store has values for.
	Profile string
	// At is the time at which expiry is judged.
	At time.Time
	// ValidUntil, if set, ends the validity before any value expires.
	ValidUntil time.Time
}

// A Result is an unsigned CoRIM.
type Result struct {
	CBOR []byte
	// Profile is the URI that the media type must name.
	Profile string
	// Expires is zero where nothing is live and no date was asked for.
	Expires time.Time
	// Used holds the values that went into it.
	Used    []site.Value
	Triples int
	// Withdrawn names the releases that an earlier CoRIM may still hold.
	Withdrawn []string
	Warnings  []string
}

// Build returns a CoRIM with a CoMID for each live guest, valid until the first of
// their values expires. With none, it has one CoMID that cannot match.
func Build(values []site.Value, o Options) (*Result, error) {
	p, set, err := choose(values, o)
	if err != nil {
		return nil, err
	}
	result := &Result{Profile: p.uri, Expires: o.ValidUntil, Used: set.Used(), Withdrawn: set.Withdrawn, Warnings: set.Warnings}
	var comids []comid
	for _, g := range set.Guests {
		if len(g.Items[guests.HostData]) == 0 && len(set.Known[guests.HostData]) > 0 {
			result.Warnings = append(result.Warnings, fmt.Sprintf("%s passes with any host data, since it gives none where other releases do", g.Release))
		}
		var c comid
		if c.Triples.References, err = p.triples(g, result); err != nil {
			return nil, err
		}
		if result.Triples += len(c.Triples.References); result.Triples > guests.MaxEntries {
			return nil, guests.ErrTooMany
		}
		if c.Identity.ID = g.Release; len(c.Triples.References) > 0 {
			comids = append(comids, c)
		}
	}
	if len(comids) == 0 {
		c := comid{}
		c.Identity.ID = "withdrawn"
		if c.Triples.References, err = p.triples(unmatchable(p.shape), result); err != nil {
			return nil, err
		}
		comids = append(comids, c)
	}
	for _, v := range result.Used {
		if result.Expires.IsZero() || v.Expires.Before(result.Expires) {
			result.Expires = v.Expires
		}
	}
	result.CBOR, err = marshal(comids, p.uri, result.Expires)
	return result, err
}

// unmatchable returns a guest that no evidence matches.
func unmatchable(shape guests.Shape) guests.Guest {
	items := map[guests.Field][]guests.Item{}
	for _, f := range []guests.Field{shape.Launch, guests.ImplementationID, guests.SignerID} {
		item := guests.Item{Bytes: f.NoMatch()}
		item.Name = string(f)
		items[f] = []guests.Item{item}
	}
	return guests.Guest{Items: items}
}

func choose(values []site.Value, o Options) (chosen profile, set *guests.Set, err error) {
	names := Profiles()
	if _, known := profiles[o.Profile]; known {
		names = []string{o.Profile}
	} else if o.Profile != "" {
		return chosen, nil, input.Unknown("--profile", o.Profile, names)
	}
	var wanted []string
	for _, name := range names {
		p := profiles[name]
		found, err := guests.Find(values, p.shape, o.At)
		switch {
		case err != nil:
			return chosen, nil, err
		case len(found.Known[p.shape.Launch]) == 0:
			wanted = append(wanted, string(p.shape.Launch))
		case set != nil:
			return chosen, nil, fmt.Errorf("the store has values for more than one profile; choose --profile %s", strings.Join(names, " or "))
		default:
			chosen, set = p, found
		}
	}
	if set == nil {
		return chosen, nil, fault.Refuse("no-value", "the store has no %s to put in a CoRIM", strings.Join(wanted, " or "))
	}
	return chosen, set, nil
}

// marshal derives every id from the content. Veraison refuses an id that it has
// with other content, and the same values must give the same bytes.
func marshal(comids []comid, profileURI string, expires time.Time) ([]byte, error) {
	d := document{Profile: cbor.Tag{Number: tagURI, Content: profileURI}}
	if !expires.IsZero() {
		d.Validity = &validity{cbor.Tag{Number: tagTime, Content: expires.Unix()}}
	}
	content, err := cbor.Marshal([]any{d, comids})
	if err != nil {
		return nil, err
	}
	d.ID = fmt.Sprintf("rvctl-%.16x", sha256.Sum256(content))
	for i, c := range comids {
		c.Identity.ID = fmt.Sprintf("%s/%d/%s", d.ID, i+1, c.Identity.ID)
		encoded, err := cbor.Marshal(c)
		if err != nil {
			return nil, err
		}
		d.Tags = append(d.Tags, cbor.Tag{Number: tagCoMID, Content: encoded})
	}
	return cbor.Marshal(cbor.Tag{Number: tagCoRIM, Content: d})
}

// distinct drops the items whose bytes an earlier one has.
func distinct(items []guests.Item) []guests.Item {
	seen := map[string]bool{}
	return slices.DeleteFunc(slices.Clone(items), func(item guests.Item) bool {
		again := seen[string(item.Bytes)]
		seen[string(item.Bytes)] = true
		return again
	})
}
