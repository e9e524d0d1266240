package repository

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
)

// maxParallel bounds how many documents are in hand at once.
const maxParallel = 8

// IsAbsent reports whether an error says that a document, or the whole folder, is not there.
func IsAbsent(err error) bool {
	return errors.Is(err, oci.ErrNotFound) || errors.Is(err, fs.ErrNotExist)
}

// Each calls do for every item, several at a time, and returns the gravest error. A repository
// that has stopped answering is not waited for again, and no other error stops the rest.
func Each[T any](items []T, do func(i int, item T) error) error {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	var unanswered atomic.Int32
	failures := make([]error, len(items))
	for i, item := range items {
		group.Go(func() error {
			if unanswered.Load() >= maxParallel {
				return nil
			}
			if failures[i] = do(i, item); fault.Status(failures[i]) == fault.StatusUnfinished {
				unanswered.Add(1)
			}
			return nil
		})
	}
	_ = group.Wait() // each error is in failures
	return fault.Worst(failures...)
}

// A Tagged is what a tag holds.
type Tagged struct {
	Tag, Digest string
	Bundles     []*manifest.Bundle
}

// Scan reads the tags whose manifests want takes. It passes over what is no bundle,
// and returns what it could read even with an error.
func Scan(ctx context.Context, r *oci.Repository, tags []string, want func(digest, artifactType string) bool) ([]Tagged, error) {
	found := make([]Tagged, len(tags))
	err := Each(tags, func(i int, tag string) error {
		digest, artifactType, err := r.Describe(ctx, tag)
		if err != nil || !want(digest, artifactType) {
			return unlessAbsent(err)
		}
		found[i] = Tagged{Tag: tag, Digest: digest}
		document, err := r.Pull(ctx, digest)
		if errors.Is(err, oci.ErrNotDocument) {
			return nil
		} else if err != nil {
			return err
		}
		if found[i].Bundles, err = parseDocument(document); fault.Reason(err) != "" {
			return fmt.Errorf("%s:%s: %w", r, tag, err)
		}
		return nil
	})
	return slices.DeleteFunc(found, func(t Tagged) bool { return t.Tag == "" }), err
}

func unlessAbsent(err error) error {
	if IsAbsent(err) {
		return nil
	}
	return err
}

func parseDocument(document oci.Document) ([]*manifest.Bundle, error) {
	if document.MediaType == manifest.IndexType { // a claim, which is the bare payload
		_, err := manifest.ParseIndex(document.Data)
		if err != nil {
			return nil, err
		}
		return []*manifest.Bundle{{PayloadType: manifest.IndexType, Payload: document.Data}}, nil
	}
	return manifest.ParseBundles(document.Data)
}

// Anything is the want of a [Scan] that reads every tag.
func Anything(_, _ string) bool { return true }

// Revocations is [Scan] for revocations alone. It reads those whose manifests want takes.
func Revocations(ctx context.Context, r *oci.Repository, tags []string, want func(digest string) bool) ([]Tagged, error) {
	found, err := Scan(ctx, r, tags, func(digest, artifactType string) bool {
		return artifactType == revocationArtifact+bundleSuffix && want(digest)
	})
	for i := range found {
		found[i].Bundles = slices.DeleteFunc(found[i].Bundles, func(b *manifest.Bundle) bool { return b.PayloadType != manifest.RevocationType })
	}
	return found, err
}

// readServed returns the index that a repository serves, unverified, or nil if it cannot be read.
func readServed(ctx context.Context, r *oci.Repository) *manifest.Index {
	document, _ := r.Pull(ctx, IndexTag)
	b, err := manifest.ParseBundle(document.Data)
	if err != nil || b.PayloadType != manifest.IndexType {
		return nil
	}
	index, _ := manifest.ParseIndex(b.Payload)
	return index
}

// TagsInIndex returns those of a repository's tags that it says its index lists. That only spares a look at each.
func TagsInIndex(ctx context.Context, r *oci.Repository, tags []string) map[string]bool {
	if !slices.Contains(tags, IndexTag) {
		return nil
	}
	return ListedTags(cmp.Or(readServed(ctx, r), &manifest.Index{}))
}

// Find returns the release with an id and a version.
func Find(ctx context.Context, r *oci.Repository, id, version string) (*manifest.Bundle, error) {
	find := func(tags []string) (all []*manifest.Bundle, err error) {
		found, err := Scan(ctx, r, tags, Anything)
		for _, tagged := range found {
			for _, b := range tagged.Bundles {
				e, err := NewEntry(b)
				same := func(other *manifest.Bundle) bool { return other.Digest() == b.Digest() }
				if err == nil && e.Revokes == "" && sameVersion(e.Release, manifest.Release{ID: id, Version: version}) && !slices.ContainsFunc(all, same) {
					all = append(all, b)
				}
			}
		}
		return all, err
	}
	all, err := find([]string{versionTag(manifest.Release{ID: id, Version: version})})
	if err == nil && len(all) == 0 { // it may be under another tag, or its version spelled another way
		var tags []string
		if tags, err = r.Tags(ctx); err == nil {
			all, err = find(slices.DeleteFunc(tags, IsIndexTag))
		}
	}
	switch {
	case err != nil || len(all) == 0:
		return nil, cmp.Or(err, fault.Refuse("not-found", "%s has no release %q with the version %q", r, id, version))
	case len(all) > 1:
		return nil, fault.Refuse("conflict", "%s has %d releases of %q with the version %q; name the one to revoke by its tag", r, len(all), id, version)
	}
	return all[0], nil
}
