// Package site is the verifier's side as operations on a store. The command line
// and the server both write through an [Import], and read through [Load].
package site

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// An Import gathers verified changes through its Add methods, and [Import.Commit]
// then stores all of them or none.
type Import struct {
	Policy  *verify.Policy
	Options verify.Options
	Store   store.ImportOptions
	// Fetch returns the bytes at a source.
	Fetch func(ctx context.Context, source string) ([]byte, error)
	// Auditor opens packs. Without one, a pack is no valid source.
	Auditor *audit.Auditor
	// Warn, if set, is told what the user may not expect.
	Warn func(message string)

	changes []store.Change
	packs   []labelledPack
	// revocations were found in a repository or a pack. They are stored even after a failure.
	revocations []store.Change
	failure     error
	// notesOnFailure take the place of a visit's own if the import fails.
	notesOnFailure string
	// shown are the revocations that are reported even if the store has them.
	shown []string
	// lacked has, by location, the indexes that a pack of named bundles came without.
	lacked map[string]error
	// unlooked warns of repositories that could not be searched. It is moot if their sources cannot be read either.
	unlooked []string
}

func (im *Import) warn(format string, args ...any) {
	if im.Warn != nil {
		im.Warn(fmt.Sprintf(format, args...))
	}
}

// Verify fetches a source and verifies every bundle in it. It adds nothing.
func (im *Import) Verify(ctx context.Context, source string) ([]*verify.Verified, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	data, err := im.Fetch(ctx, source)
	if err != nil {
		return nil, err
	}
	verified, err := im.verifyBytes(data)
	return verified, input.FileError(source, err)
}

func (im *Import) verifyBytes(data []byte) ([]*verify.Verified, error) {
	bundles, err := manifest.ParseBundles(data)
	if err != nil {
		return nil, err
	}
	verified := make([]*verify.Verified, len(bundles))
	for i, bundle := range bundles {
		if verified[i], err = im.Policy.Verify(bundle, im.Options); err != nil {
			return nil, err
		}
	}
	return verified, nil
}

// AddSources adds the bundles, or the pack, at each source.
func (im *Import) AddSources(ctx context.Context, sources []string, refresh bool) error {
	failure := im.lookForRevocations(ctx, sources)
	for i, source := range sources {
		if slices.Contains(sources[:i], source) || verify.Retryable(failure) && oci.IsReference(source) { // a later source may bring a revocation
			continue
		}
		data, err := im.Fetch(ctx, source)
		if err == nil {
			err = im.addBytes(source, data, refresh)
		}
		failure = cmp.Or(failure, err)
	}
	return im.holdBack(failure)
}

// addBytes adds the bundles, or the pack, in data. Errors name it by label.
func (im *Import) addBytes(label string, data []byte, refresh bool) error {
	if im.Auditor != nil && audit.IsPack(data) {
		return im.addPack(label, data, refresh)
	}
	verified, err := im.verifyBytes(data)
	for i := 0; i < len(verified) && err == nil; i++ {
		if !oci.IsReference(label) || !im.addFound(label, verified[i]) {
			err = im.add(verified[i], store.Change{Refresh: refresh, Label: label})
		}
	}
	return input.FileError(label, err)
}

// addFound reports whether a bundle from a repository or a pack is a revocation, and adds it if so.
func (im *Import) addFound(label string, v *verify.Verified) bool {
	if v.Revocation() == nil {
		return false
	}
	selection, _ := v.All() // which has no name to refuse
	im.revocations, im.shown = append(im.revocations, store.Change{Selection: selection, Label: label}), append(im.shown, v.Digest())
	return true
}

// AddBundle adds one bundle.
func (im *Import) AddBundle(b *manifest.Bundle, refresh bool) error {
	verified, err := im.Policy.Verify(b, im.Options)
	if err != nil {
		return err
	}
	return im.add(verified, store.Change{Refresh: refresh})
}

func (im *Import) add(v *verify.Verified, change store.Change) (err error) {
	if change.Selection, err = v.All(); err == nil {
		im.changes = append(im.changes, change)
	}
	return err
}
