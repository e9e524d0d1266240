package site

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// maxParallel bounds how many sources are in hand at once.
const maxParallel = 8

// AddList adds what the items of a reference value list ask for, in their order.
func (im *Import) AddList(ctx context.Context, items []rvlist.Item) error {
	sources := make([]string, len(items))
	for i, item := range items {
		sources[i] = item.Source
	}
	err := im.lookForRevocations(ctx, sources)
	if err == nil {
		err = im.addItems(ctx, items)
	}
	return im.holdBack(err)
}

func (im *Import) addItems(ctx context.Context, items []rvlist.Item) error {
	sources := im.verifySources(ctx, items)
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		if source := sources[name]; oci.IsReference(name) && len(source.bundles) == 1 { // a revocation may have taken a release's tag
			im.addFound(name, source.bundles[0])
		}
	}
	for _, item := range items {
		selections, err := im.selections(ctx, item, sources[item.Source])
		if err != nil {
			return fmt.Errorf("%s: %w", item.Label, err)
		}
		for i, selection := range selections {
			// An item replaces once, so that its own selections do not replace each other.
			im.changes = append(im.changes, store.Change{Selection: selection, Refresh: item.Refresh && i == 0, Label: item.Label})
		}
	}
	return nil
}

type source struct {
	bundles []*verify.Verified
	err     error
}

// verifySources starts no further source once one has failed. All before that one
// finish, so the error that the user sees does not depend on timing.
func (im *Import) verifySources(ctx context.Context, items []rvlist.Item) map[string]*source {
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
			if s.bundles, s.err = im.Verify(ctx, item.Source); s.err != nil {
				failed.Store(true)
			}
			return nil
		})
	}
	_ = group.Wait() // each error is kept with its source
	return sources
}

func (im *Import) selections(ctx context.Context, item rvlist.Item, from *source) ([]*verify.Selection, error) {
	if item.Source == "" {
		return im.search(ctx, item)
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
