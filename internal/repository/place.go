package repository

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
)

// A draft is the next index, with the documents that must be pushed before it, by tag.
type draft struct {
	manifest.Index
	pushes  map[string]oci.Document
	changed bool
}

func newDraft(base *signedIndex) *draft {
	d := &draft{pushes: map[string]oci.Document{}}
	if base != nil {
		d.Repository, d.Releases, d.Revocations = base.Repository, slices.Clone(base.Releases), slices.Clone(base.Revocations)
	}
	return d
}

func sameVersion(a, b manifest.Release) bool {
	return a.ID == b.ID && a.Version != "" && b.Version != "" && versions.Compare(a.Version, b.Version) == 0
}

// place lists an entry, joined with the signatures that the repository has of it already.
// It returns the digest of the manifest that holds it.
func (d *draft) place(ctx context.Context, r *oci.Repository, e Entry) (string, error) {
	listed, err := d.slot(r, e)
	if err != nil {
		return "", err
	}
	var inIndex []*manifest.Bundle
	if *listed != "" {
		if inIndex, err = d.pull(ctx, r, e, *listed); err != nil {
			return "", err
		}
	}
	atTag, err := d.pull(ctx, r, e, e.Tag())
	if err != nil {
		return "", err
	}
	document, err := join(slices.Concat(inIndex, atTag, []*manifest.Bundle{e.Bundle}))
	if err != nil {
		return "", err
	}
	if atTag == nil || inIndex == nil || !document.HasDigest(*listed) {
		d.pushes[e.Tag()], *listed, d.changed = document, document.Digest(), true
	}
	return *listed, nil
}

// slot returns where the index has the digest of an entry's manifest, which is "" if the entry is new.
func (d *draft) slot(r *oci.Repository, e Entry) (*string, error) {
	if e.Revokes != "" {
		i := slices.IndexFunc(d.Revocations, func(l manifest.ListedRevocation) bool { return l.Revokes == e.Revokes })
		if i < 0 {
			i, d.Revocations = len(d.Revocations), append(d.Revocations, manifest.ListedRevocation{Revokes: e.Revokes})
		}
		return &d.Revocations[i].Bundle, nil
	}
	payload := e.Bundle.Digest()
	i := slices.IndexFunc(d.Releases, func(l manifest.ListedRelease) bool { return l.Payload == payload || sameVersion(l.Release, e.Release) })
	if i < 0 {
		i, d.Releases = len(d.Releases), append(d.Releases, manifest.ListedRelease{Release: e.Release, Payload: payload})
	}
	listed := &d.Releases[i]
	if listed.Payload != payload {
		return nil, fault.Refuse("conflict", "%s has %s with other content (%.19s), which is never replaced; use a new version", r, listed.Release, listed.Payload)
	}
	if e.Supersedes && !listed.Supersedes {
		listed.Supersedes, d.changed = true, true
	}
	return &listed.Bundle, nil
}

// pull returns what a tag or digest holds of an entry, or nil, and refuses any other content.
func (d *draft) pull(ctx context.Context, r *oci.Repository, e Entry, name string) (_ []*manifest.Bundle, err error) {
	document, pending := d.pushes[e.Tag()]
	if !pending {
		if document, err = r.Pull(ctx, name); err != nil && !errors.Is(err, oci.ErrNotDocument) {
			return nil, unlessAbsent(err)
		}
	}
	bundles, err := manifest.ParseBundles(document.Data)
	isOther := func(b *manifest.Bundle) bool {
		if e.Revokes == "" {
			return b.PayloadType != e.Bundle.PayloadType || !bytes.Equal(b.Payload, e.Bundle.Payload)
		}
		have, _ := NewEntry(b)
		return have.Revokes != e.Revokes
	}
	if err != nil || slices.ContainsFunc(bundles, isOther) {
		return nil, fault.Refuse("conflict", "%s has other content at %s, which is never replaced; use a new version, or delete that from the repository", r, name)
	}
	return bundles, nil
}

// join makes one bundle of those with one payload. Revocations that give other reasons stay side by side.
func join(bundles []*manifest.Bundle) (oci.Document, error) {
	var joined []*manifest.Bundle
	for _, b := range bundles {
		i := slices.IndexFunc(joined, func(have *manifest.Bundle) bool { return bytes.Equal(have.Payload, b.Payload) })
		if i < 0 {
			i, joined = len(joined), append(joined, &manifest.Bundle{PayloadType: b.PayloadType, Payload: b.Payload})
		}
		for _, signature := range b.Signatures {
			if err := joined[i].Add(signature); err != nil {
				return oci.Document{}, err
			}
		}
	}
	return documentOf(joined)
}
