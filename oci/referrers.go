package oci

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/errdef"
)

const (
	maxReferrers     = 100 // manifests fetched for one subject
	maxReferrerPages = 10
	maxReferrersSize = maxDocumentSize // of all documents together
)

// Referrers fetches the documents of one artifact type whose subject is the
// manifest at ref, whether or not the registry has the referrers API. There may
// be at most 100, of 32 MiB together. Finding none is not an error.
func Referrers(ctx context.Context, ref, artifactType string) ([]Document, error) {
	return call(ctx, "list the referrers of", ref, func(ctx context.Context, r reference) ([]Document, error) {
		subject, err := readManifest(ctx, r.store, r.name)
		if err != nil {
			return nil, err
		}
		listed, err := r.store.referrers(ctx, subject.Digest)
		if err != nil {
			return nil, err
		}
		candidates, err := mayHaveType(listed, artifactType)
		if err != nil {
			return nil, err
		}
		return readReferrers(ctx, r.store, candidates, subject.Digest, artifactType)
	})
}

// mayHaveType drops the entries of a listing that surely have another type.
// Clients that keep the list by hand often leave the type out, or copy the empty
// config's, so only the manifest itself can tell.
func mayHaveType(listed []ocispec.Descriptor, artifactType string) ([]digest.Digest, error) {
	var found []digest.Digest
	for _, desc := range listed {
		possible := desc.ArtifactType == artifactType || desc.ArtifactType == "" || desc.ArtifactType == ocispec.MediaTypeEmptyJSON
		if !possible || slices.Contains(found, desc.Digest) {
			continue
		}
		if err := checkDescriptor("a referrer", desc, maxManifestSize); err != nil {
			return nil, err
		}
		if len(found) == maxReferrers {
			return nil, fmt.Errorf("there are more than the limit of %d", maxReferrers)
		}
		found = append(found, desc.Digest)
	}
	return found, nil
}

func readReferrers(ctx context.Context, s store, candidates []digest.Digest, subject digest.Digest, artifactType string) ([]Document, error) {
	var docs []Document
	left := int64(maxReferrersSize)
	for _, candidate := range candidates {
		b, err := readManifest(ctx, s, candidate.String())
		if errors.Is(err, errdef.ErrNotFound) {
			continue // deleted since the list was written
		}
		if err != nil {
			return nil, err
		}
		m, err := parseManifest(b)
		if err != nil {
			return nil, err
		}
		if m.ArtifactType != artifactType || m.Subject == nil || m.Subject.Digest != subject || len(m.Layers) != 1 {
			continue
		}
		if m.Layers[0].Size > left {
			return nil, fmt.Errorf("together they are over the limit of %d MiB", maxReferrersSize>>20)
		}
		doc, err := readDocument(ctx, s, m)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", candidate, err)
		}
		left -= int64(len(doc.Data))
		docs = append(docs, doc)
	}
	return docs, nil
}
