package repository

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/rekor"
)

// claimWindow is how far past the last index a claim counts, so that a tag alone cannot use up the numbers.
const claimWindow = 1000

// A signedIndex is one that the repository holds.
type signedIndex struct {
	*manifest.Index
	document oci.Document
	digest   string
	// refusal says why it cannot be built on, and doubt why it is not known to be the publisher's.
	refusal, doubt error
}

// A view is the repository at one look.
type view struct {
	tags []string
	// base is the newest index that can be built on, or nil.
	base *signedIndex
	// id is that of the repository, even where no index can be built on.
	id string
	// served is the digest of what sites are given.
	served string
	// next is the first number that no one has claimed, and claims are the open ones above the base.
	next   int64
	claims []string
}

func (v *view) baseDigest() string { return cmp.Or(v.base, &signedIndex{}).digest }

func (p *Publisher) look(ctx context.Context) (v *view, err error) {
	v = &view{}
	if v.tags, err = p.Repository.Tags(ctx); unlessAbsent(err) != nil {
		return nil, err
	}
	history := slices.DeleteFunc(slices.Clone(v.tags), func(tag string) bool { return numberOf(tag) == 0 })
	slices.SortFunc(history, func(a, b string) int { return cmp.Compare(numberOf(b), numberOf(a)) })

	var refusal error
	consider := func(tag string) (digest string, open bool, err error) {
		digest, artifactType, err := p.Repository.Describe(ctx, tag)
		switch {
		case err != nil: // a tag that is listed and absent is being written
			return "", true, unlessAbsent(err)
		case artifactType != indexArtifact+bundleSuffix && tag == IndexTag:
			return "", false, fault.Refuse("conflict", "%s has other content at %s, which is never replaced; use another repository", p.Repository, tag)
		case artifactType != indexArtifact+bundleSuffix:
			return digest, artifactType == claimArtifact, nil
		}
		x, err := p.readIndex(ctx, tag, digest)
		if err != nil {
			return "", false, err
		}
		if x.Index != nil {
			v.id = cmp.Or(v.id, x.Repository)
		}
		if refusal = cmp.Or(refusal, x.refusal); x.refusal == nil && (v.base == nil || x.Sequence > v.base.Sequence) {
			v.base = x
		}
		return digest, false, nil
	}
	if v.served, _, err = consider(IndexTag); err != nil {
		return nil, err
	}
	for _, tag := range history {
		if v.base != nil && numberOf(tag) <= v.base.Sequence {
			break
		}
		if _, open, err := consider(tag); err != nil {
			return nil, err
		} else if open {
			v.claims = append(v.claims, tag)
		}
	}
	if v.base == nil && refusal != nil && !p.Rebuild {
		return nil, fmt.Errorf("%s has no index to build on: %w\nIf its signer is no longer to be trusted, start the list afresh with `rvctl index --rebuild`", p.Repository, refusal)
	}
	v.number(history)
	return v, nil
}

// number sets the next number, and keeps only the claims that count.
func (v *view) number(history []string) {
	var last int64
	if v.base != nil {
		last = v.base.Sequence
	}
	counts := func(tag string) bool { return numberOf(tag) > last && numberOf(tag) <= last+claimWindow }
	v.next, v.claims = last+1, slices.DeleteFunc(v.claims, func(tag string) bool { return !counts(tag) })
	if i := slices.IndexFunc(history, counts); i >= 0 {
		v.next = numberOf(history[i]) + 1
	}
}

func (p *Publisher) readIndex(ctx context.Context, tag, digest string) (x *signedIndex, err error) {
	if x = p.indexes[digest]; x != nil {
		return x, nil
	}
	x = &signedIndex{digest: digest}
	if x.document, err = p.Repository.Pull(ctx, digest); err != nil {
		return nil, err
	}
	x.document = Document(manifest.IndexType, x.document.Data)
	if x.refusal = p.judge(x); x.refusal != nil {
		p.warn("passing over the index at %s: %v", tag, x.refusal)
	}
	if p.indexes == nil {
		p.indexes = map[string]*signedIndex{}
	}
	p.indexes[digest] = x
	return x, nil
}

func (p *Publisher) judge(x *signedIndex) error {
	b, err := manifest.ParseBundle(x.document.Data)
	if err != nil {
		return err
	}
	if b.PayloadType != manifest.IndexType {
		return errors.New("it is no index")
	}
	if x.Index, err = manifest.ParseIndex(b.Payload); err != nil {
		return err
	}
	switch x.doubt = p.Vouch(b); {
	case x.doubt == nil:
		return nil
	case p.Strict || p.Rebuild:
		return x.doubt
	case !isIntact(b):
		return fault.Refuse("bad-signature", "its signature does not verify; the index was edited")
	}
	return nil
}

// isIntact reports whether b is signed by the key in one of its own log entries. That shows an edit, and not who signed.
func isIntact(b *manifest.Bundle) bool {
	message := pki.NewMessage(b.PayloadType, b.Payload)
	return slices.ContainsFunc(b.Entries(), func(entry *rekor.Entry) bool {
		body, err := rekor.ParseBody(entry.GetCanonicalizedBody())
		return err == nil && slices.ContainsFunc(body.Signatures, func(s rekor.LoggedSignature) bool { return message.SignedBy(s.PublicKey(), s.Bytes) })
	})
}
