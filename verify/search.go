package verify

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// FindStatements searches a Rekor v1 server's index for SLSA statements about
// item, and verifies each. Anyone can log an entry under that index, so hits that
// do not verify are skipped and counted. It fails if none is left.
//
// An item with no version is looked up by its ID alone, as Trustee's
// set-reference-value does, and then selects every subject under its own name.
func (p *Policy) FindStatements(ctx context.Context, rekorURL string, item Item, o Options) (found []*Selection, skipped int, err error) {
	hits, err := rekor.SearchByHash(ctx, rekorURL, manifest.IndexHash(item.ID, item.Version))
	if err != nil {
		return nil, 0, err
	}
	slices.SortFunc(hits, func(a, b rekor.Hit) int { return cmp.Compare(a.Entry.GetLogIndex(), b.Entry.GetLogIndex()) })
	o.InsecureAllowUnsigned = false // a hit with no signature is a stranger's too

	var refusal error
	for _, hit := range hits {
		selections, err := p.selectHit(hit, item, o)
		if err != nil {
			if skipped++; refusal == nil || fault.Reason(refusal) == "untrusted-signer" {
				refusal = err // keep the one that says most
			}
		}
		for _, selection := range selections {
			if !slices.ContainsFunc(found, selection.repeats) {
				found = append(found, selection)
			}
		}
	}
	switch {
	case len(hits) == 0:
		return nil, 0, fault.Refuse("not-found", "the log's index has no entry for %q version %q", item.ID, item.Version)
	case len(found) == 0:
		return nil, skipped, fault.Refuse(cmp.Or(fault.Reason(refusal), "not-found"), "skipped all %d entries for %q in the log's index: %v", skipped, item.ID, refusal)
	}
	return found, skipped, nil
}

func (p *Policy) selectHit(hit rekor.Hit, item Item, o Options) ([]*Selection, error) {
	body, err := rekor.ParseBody(hit.Entry.GetCanonicalizedBody())
	if err != nil {
		return nil, err
	}
	b := &manifest.Bundle{PayloadType: manifest.StatementType, Payload: hit.Payload}
	for _, logged := range body.Signatures {
		signature := &manifest.Signature{Bytes: logged.Bytes, Certificate: logged.Certificate}
		if len(b.Signatures) == 0 {
			signature.Entries = []*rekor.Entry{hit.Entry}
		}
		if err := b.Add(signature); err != nil {
			return nil, err
		}
	}
	verified, err := p.Verify(b, o)
	if err != nil {
		return nil, err
	}
	items := []Item{item}
	if item.Version == "" {
		if verified.statement.IndexHash != manifest.IndexHash(item.ID, "") {
			return nil, fault.Refuse("not-in-release", "the statement is not about %q", item.ID)
		}
		items = nil
		for _, subject := range slices.Sorted(maps.Keys(verified.byID)) {
			items = append(items, Item{SLSA: true, ID: subject, Name: subject})
		}
	}
	selections := make([]*Selection, len(items))
	for i := range items {
		if selections[i], err = verified.Select(items[i]); err != nil {
			return nil, err
		}
	}
	return selections, nil
}

// repeats reports whether s adds nothing to an earlier one, as after a rebuild.
func (s *Selection) repeats(earlier *Selection) bool {
	return slices.Equal(s.values, earlier.values) && s.release == earlier.release &&
		slices.EqualFunc(s.vouchers, earlier.vouchers, func(a, b Voucher) bool { return a.Publisher == b.Publisher })
}
