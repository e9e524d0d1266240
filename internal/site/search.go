package site

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// search looks in a Rekor v1 server's index for SLSA statements about item, and
// verifies each. Anyone can log an entry under that index, so hits that do not
// verify are skipped. It fails if none is left.
//
// An item with no version is looked up by its ID alone, as Trustee's
// set-reference-value does, and then selects every subject under its own name.
func (im *Import) search(ctx context.Context, item rvlist.Item) (found []*verify.Selection, err error) {
	hits, err := fetchHits(ctx, item)
	if err != nil {
		return nil, err
	}
	var refusal error
	skipped := 0
	for _, hit := range hits {
		selections, err := im.selectHit(hit, item.Item)
		if err != nil {
			if skipped++; refusal == nil || fault.Reason(refusal) == "untrusted-signer" {
				refusal = err // keep the one that says most
			}
		}
		for _, selection := range selections {
			if !slices.ContainsFunc(found, func(earlier *verify.Selection) bool { return repeats(selection, earlier) }) {
				found = append(found, selection)
			}
		}
	}
	switch {
	case len(hits) == 0:
		return nil, fault.Refuse("not-found", "the log's index has no entry for %q version %q", item.ID, item.Version)
	case len(found) == 0:
		return nil, fault.Refuse(cmp.Or(fault.Reason(refusal), "not-found"), "skipped all %d entries for %q in the log's index: %v", skipped, item.ID, refusal)
	case skipped > 0:
		im.warn("%s: skipped %d of the hits in the log's index, which did not verify", item.Label, skipped)
	}
	return found, nil
}

// fetchHits returns the entries under item's index hash, oldest first.
func fetchHits(ctx context.Context, item rvlist.Item) ([]*rekorapi.EntryV1, error) {
	base, err := web.BaseURL(item.RekorURL)
	if err != nil {
		return nil, err
	}
	uuids, err := rekorapi.SearchV1(ctx, base, fmt.Appendf(nil, `{"hash":"sha256:%s"}`, intoto.IndexHash(item.ID, item.Version)))
	if err != nil {
		return nil, err
	}
	hits := make([]*rekorapi.EntryV1, len(uuids))
	for i, uuid := range uuids {
		if hits[i], err = rekorapi.FetchV1(ctx, base, uuid); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(hits, func(a, b *rekorapi.EntryV1) int { return cmp.Compare(a.Entry.GetLogIndex(), b.Entry.GetLogIndex()) })
	return hits, nil
}

func (im *Import) selectHit(hit *rekorapi.EntryV1, item verify.Item) ([]*verify.Selection, error) {
	b, err := bundleOf(hit)
	if err != nil {
		return nil, err
	}
	options := im.Options
	options.InsecureAllowUnsigned = false // a hit with no signature is a stranger's too
	verified, err := im.Policy.Verify(b, options)
	if err != nil {
		return nil, err
	}
	if item.Version != "" {
		selection, err := verified.Select(item)
		if err != nil {
			return nil, err
		}
		return []*verify.Selection{selection}, nil
	}
	statement, err := intoto.Parse(verified.Bundle().Payload)
	if err != nil || statement.IndexHash != intoto.IndexHash(item.ID, "") {
		return nil, fault.Refuse("not-in-release", "the statement is not about %q", item.ID)
	}
	return selectSubjects(verified)
}

// bundleOf takes the signatures from the entry, and the payload from what the server kept beside it.
func bundleOf(hit *rekorapi.EntryV1) (*manifest.Bundle, error) {
	body, err := rekor.ParseBody(hit.Entry.GetCanonicalizedBody())
	if err != nil {
		return nil, err
	}
	b := &manifest.Bundle{PayloadType: manifest.StatementType, Payload: hit.Attestation}
	for _, logged := range body.Signatures {
		signature := &manifest.Signature{Bytes: logged.Bytes, Certificate: logged.Certificate}
		if len(b.Signatures) == 0 {
			signature.Entries = []*rekor.Entry{hit.Entry}
		}
		if err := b.Add(signature); err != nil {
			return nil, err
		}
	}
	return b, nil
}

// selectSubjects selects each subject of a SLSA statement, under its own name.
func selectSubjects(statement *verify.Verified) (selections []*verify.Selection, err error) {
	subjects := map[string]bool{}
	for _, value := range statement.Values() {
		subjects[value.Key] = true
	}
	if len(subjects) == 0 {
		return nil, fault.Refuse("payload-type", "it is not a SLSA statement with a subject")
	}
	for _, subject := range slices.Sorted(maps.Keys(subjects)) {
		selection, err := statement.Select(verify.Item{SLSA: true, ID: subject, Name: subject})
		if err != nil {
			return nil, err
		}
		selections = append(selections, selection)
	}
	return selections, nil
}

// repeats reports whether s adds nothing to an earlier selection, as after a rebuild.
func repeats(s, earlier *verify.Selection) bool {
	return slices.Equal(s.Values(), earlier.Values()) && s.Release() == earlier.Release() &&
		slices.EqualFunc(s.Vouchers(), earlier.Vouchers(), func(a, b verify.Voucher) bool { return a.Publisher == b.Publisher })
}
