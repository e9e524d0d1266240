package rvlist

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// maxParallel bounds how many sources are in hand at once.
const maxParallel = 8

// A Resolver fetches and verifies what items ask for.
type Resolver struct {
	Policy  *verify.Policy
	Options verify.Options
	// Fetch returns the bytes at a source. It is called once for each distinct one.
	Fetch func(ctx context.Context, source string) ([]byte, error)
	// Skipped, if set, is told how many index hits for an item did not verify.
	Skipped func(item Item, count int)
}

// Changes returns the changes that items ask for, in their order, or the first error.
func (r Resolver) Changes(ctx context.Context, items []Item) ([]store.Change, error) {
	sources := r.verifySources(ctx, items)
	var changes []store.Change
	for _, item := range items {
		selections, err := r.selections(ctx, item, sources[item.Source])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", item.Label, err)
		}
		for i, selection := range selections {
			// An item replaces once, so that its own selections do not replace each other.
			changes = append(changes, store.Change{Selection: selection, Refresh: item.Refresh && i == 0, Label: item.Label})
		}
	}
	return changes, nil
}

type source struct {
	bundles []*verify.Verified
	err     error
}

// verifySources starts no further source once one has failed. All before that one
// finish, so the error that the user sees does not depend on timing.
func (r Resolver) verifySources(ctx context.Context, items []Item) map[string]*source {
	sources := map[string]*source{}
	var group errgroup.Group
	group.SetLimit(maxParallel)
	var failed atomic.Bool
	for _, item := range items {
		if item.Source == "" || sources[item.Source] != nil || failed.Load() {
			continue
		}
		s := &source{}
		sources[item.Source] = s
		group.Go(func() error {
			if s.bundles, s.err = r.Verify(ctx, item.Source); s.err != nil {
				failed.Store(true)
			}
			return nil
		})
	}
	_ = group.Wait() // each error is kept with its source
	return sources
}

// Verify fetches a source and verifies every bundle in it.
func (r Resolver) Verify(ctx context.Context, source string) ([]*verify.Verified, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	data, err := r.Fetch(ctx, source)
	if err != nil {
		return nil, err
	}
	verified, err := r.VerifyBytes(data)
	if err != nil {
		return nil, input.FileError(source, err)
	}
	return verified, nil
}

// VerifyBytes verifies every bundle in data.
func (r Resolver) VerifyBytes(data []byte) ([]*verify.Verified, error) {
	bundles, err := manifest.ParseBundles(data)
	if err != nil {
		return nil, err
	}
	verified := make([]*verify.Verified, len(bundles))
	for i, bundle := range bundles {
		if verified[i], err = r.Policy.Verify(bundle, r.Options); err != nil {
			return nil, err
		}
	}
	return verified, nil
}

func (r Resolver) selections(ctx context.Context, item Item, from *source) ([]*verify.Selection, error) {
	if item.Source == "" {
		return r.search(ctx, item)
	}
	if from.err != nil {
		return nil, from.err
	}
	holders := slices.DeleteFunc(slices.Clone(from.bundles), func(v *verify.Verified) bool { return !v.Holds(item.ID) })
	if len(holders) == 0 {
		holders = from.bundles[:1] // for its refusal
	}
	var selections []*verify.Selection
	for _, holder := range holders {
		selection, err := holder.Select(item.Item)
		if err != nil {
			return nil, input.FileError(item.Source, err)
		}
		selections = append(selections, selection)
	}
	for _, v := range from.bundles { // a revocation that came along must not be dropped
		if v.Revocation() != nil {
			revocation, err := v.All()
			if err != nil {
				return nil, err
			}
			selections = append(selections, revocation)
		}
	}
	return selections, nil
}
