// Package site is the verifier's side as operations on a store. The command line
// and the server both write through an [Import], and read through [Load].
package site

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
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
	packs   []*audit.Pack
}

// Imported is what an import did.
type Imported struct {
	Events      []store.Event
	Checkpoints []Checkpoint
}

// A Checkpoint is the size of a log that a pack has shown.
type Checkpoint struct {
	Origin string `json:"origin"`
	Size   uint64 `json:"size"`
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
	for i, source := range sources {
		if slices.Contains(sources[:i], source) {
			continue
		}
		data, err := im.Fetch(ctx, source)
		if err != nil {
			return err
		}
		if err := im.AddBytes(source, data, refresh); err != nil {
			return err
		}
	}
	return nil
}

// AddBytes adds the bundles, or the pack, in data. Errors name it by label.
func (im *Import) AddBytes(label string, data []byte, refresh bool) error {
	open, change := im.verifyBytes, store.Change{Refresh: refresh, Label: label}
	if im.Auditor != nil && audit.IsPack(data) {
		open, change.Optional = im.openPack, true
	}
	verified, err := open(data)
	for i := 0; i < len(verified) && err == nil; i++ {
		err = im.add(verified[i], change)
	}
	return input.FileError(label, err)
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

func (im *Import) openPack(data []byte) ([]*verify.Verified, error) {
	pack, err := im.Auditor.OpenPack(data)
	if err != nil {
		return nil, err
	}
	im.packs, im.Store.Packs = append(im.packs, pack), append(im.Store.Packs, pack)
	return pack.Bundles, nil
}

// Commit applies the store's rules to what was added, and stores it.
func (im *Import) Commit(ctx context.Context, s *store.Store) (Imported, error) {
	events, err := s.Import(ctx, im.changes, im.Store)
	if err != nil {
		return Imported{}, err
	}
	if im.Warn != nil {
		im.warnOfOutcome(ctx, s, events)
	}
	return withPacks(events, im.packs), nil
}

// withPacks adds to an import's events the releases that never reached the store, and lists the checkpoints.
func withPacks(events []store.Event, packs []*audit.Pack) Imported {
	result := Imported{Events: events}
	for _, pack := range packs {
		for _, release := range pack.Expired {
			result.Events = append(result.Events, store.Event{
				Time: time.Now().UTC(), Action: store.Skipped, Cause: "the release expired at " + printable.Time(release.Expires),
				Evidence: &store.Evidence{ReleaseID: release.ID, Version: release.Version, Payload: release.Digest},
			})
		}
		for _, c := range pack.Checkpoints() {
			result.Checkpoints = append(result.Checkpoints, Checkpoint{c.Origin, c.Size})
		}
	}
	return result
}
