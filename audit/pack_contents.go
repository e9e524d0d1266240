package audit

import (
	"cmp"
	"context"
	stdjson "encoding/json"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// A PackedIndex is a repository's index in a pack. [Auditor.OpenPack] does not verify it:
// pass its bundles to verify.Policy.Verify, and the result to the store as a store.Visit.
type PackedIndex struct {
	Bundle stdjson.RawMessage `json:"bundle"`
	// Superseding are the bundles of the releases that retire others, which need not be live themselves.
	Superseding []stdjson.RawMessage `json:"superseding,omitzero"`
	// Incomplete says that the index did not come with all that it lists.
	Incomplete bool `json:"incomplete,omitzero"`
	// LeftOut has the listed bundles that the pack was made without. [Auditor.Pack] fills it in.
	LeftOut []string `json:"leftOut,omitzero"`
}

var (
	checkPacked    = check{"packed", "it goes into the pack"}
	checkUnaudited = check{"unaudited", "it is in the live log"}
)

// contents are the bundles of a pack.
type contents struct {
	bundles []jsontext.Value
	texts   map[string]bool
	// releases and revoked hold payloads.
	releases, revoked map[string]bool
}

// obstacle says why a bundle stays out of a pack without failing it, if it does.
func (o PackOptions) obstacle(v verdict) error {
	if v.refusal != nil {
		if o.OfStore || fault.Reason(v.refusal) == "expired" {
			return v.refusal
		}
		return nil
	}
	if _, err := v.verified.All(); o.OfStore || fault.Reason(err) == "" { // the other side could not import it
		return err
	}
	return nil
}

// fill audits each bundle that goes into the pack.
func (s *session) fill(ctx context.Context, verdicts []verdict, o PackOptions) (*contents, error) {
	c := &contents{texts: map[string]bool{}, releases: map[string]bool{}, revoked: map[string]bool{}}
	for _, v := range verdicts {
		if err := o.obstacle(v); err != nil {
			s.report.leaveOut(v.Name, checkPacked.skip("left out: %v", err))
			continue
		}
		if v.refusal == nil {
			if isNew, err := c.add(v.verified); err != nil {
				return nil, err
			} else if !isNew {
				continue
			}
			// A revocation may be in a log that has long ended, and must get across all the same.
			if (len(s.sources) == 0 || v.verified.Revocation() != nil) && !s.readsLogsOf(ctx, v.verified) {
				s.report.leaveOut(describe(v.verified, v.Name), checkUnaudited.skip("its log was not read; it is verified by itself, and packed"))
				continue
			}
		}
		s.auditRelease(ctx, v, true)
	}
	return c, nil
}

func (s *session) readsLogsOf(ctx context.Context, v *verify.Verified) bool {
	return !slices.ContainsFunc(loggedEntries(v), func(logged verify.LogEntry) bool {
		_, inclusion := logged.Proof()
		t, err := s.treeOf(ctx, signed{inclusion.Checkpoint, inclusion.Log})
		return t == nil && err == nil
	})
}

func (c *contents) add(v *verify.Verified) (isNew bool, err error) {
	file, err := v.Bundle().Marshal()
	if err != nil || c.texts[string(file)] {
		return false, err
	}
	if c.texts[string(file)] = true; v.Revocation() != nil {
		c.revoked[v.Revocation().Revokes] = true
	} else {
		c.releases[v.Digest()] = true
	}
	text, err := withoutCopy(file)
	c.bundles = append(c.bundles, text)
	return true, err
}

// withoutCopy drops a bundle's readable copy of its payload, which inside a pack could be nested too deep.
func withoutCopy(file []byte) ([]byte, error) {
	var members map[string]jsontext.Value
	if err := input.JSON(file, &members); err != nil {
		return nil, err
	}
	delete(members, "releasePayload")
	return json.Marshal(members, json.Deterministic(true))
}

// packIndexes leaves out an index that the other side would not trust.
func (s *session) packIndexes(indexes []PackedIndex, c *contents) (packed []PackedIndex, err error) {
	for _, p := range indexes {
		b, err := manifest.ParseBundle(p.Bundle)
		if err != nil {
			return nil, err
		}
		index, err := manifest.ParseIndex(b.Payload)
		if err != nil {
			return nil, err
		}
		if _, err := s.Policy.Verify(b, verify.Options{At: s.At}); err != nil && fault.Reason(err) != "expired" {
			s.report.leaveOut(describeIndex(index), checkPacked.skip("left out: %v", err))
			continue
		}
		p.Superseding, p.LeftOut = slices.Clone(p.Superseding), nil
		for i := range p.Superseding {
			if p.Superseding[i], err = withoutCopy(p.Superseding[i]); err != nil {
				return nil, err
			}
		}
		for _, l := range index.Releases {
			if !c.releases[l.Payload] {
				p.LeftOut = append(p.LeftOut, l.Bundle)
			}
		}
		for _, l := range index.Revocations {
			if !c.revoked[l.Revokes] {
				p.LeftOut = append(p.LeftOut, l.Bundle)
			}
		}
		packed = append(packed, p)
	}
	return packed, nil
}

// PackedRevocations returns the revocations in a pack that verify, whatever else is wrong with it.
// Call it when [Auditor.OpenPack] fails, so that a damaged pack holds back no revocation.
func (a *Auditor) PackedRevocations(data []byte) (revocations []*verify.Verified) {
	file, _ := readPack(data)
	bundles, _ := boundedList[jsontext.Value](cmp.Or(file, &packFile{}).Bundles, maxPackBundles, "bundles")
	for _, text := range bundles {
		if b, err := manifest.ParseBundle(text); err == nil && b.PayloadType == manifest.RevocationType {
			if v, err := a.Policy.Verify(b, verify.Options{At: a.At}); err == nil {
				revocations = append(revocations, v)
			}
		}
	}
	return revocations
}
