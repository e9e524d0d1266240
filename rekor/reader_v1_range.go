package rekor

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
)

const entriesInBatchV1 = 4 * scanWorkers * rekorapi.MaxRangeV1

func (r *readerV1) Find(ctx context.Context, c *Checkpoint, q Query, found func([]Leaf, uint64) error) error {
	if len(q.Keys)+len(q.Subjects) > 0 {
		return r.findInIndex(ctx, c, q, found)
	}
	for first := q.From; first < c.Size; first += entriesInBatchV1 {
		entries, err := r.readRange(ctx, c, first, min(entriesInBatchV1, c.Size-first))
		if err != nil {
			return err
		}
		if err := r.authenticateRange(ctx, c, first, entries); err != nil {
			return err
		}
		var matches []Leaf
		for i, entry := range entries {
			if leaf := first + uint64(i); q.takes(leaf, entry.GetCanonicalizedBody()) {
				matches = append(matches, Leaf{leaf, entry.GetCanonicalizedBody()})
			}
		}
		if err := found(matches, first+uint64(len(entries))); err != nil {
			return err
		}
	}
	return nil
}

// readRange returns the server's word for n leaves of c, from first on.
func (r *readerV1) readRange(ctx context.Context, c *Checkpoint, first, n uint64) ([]*Entry, error) {
	offset, err := r.offset(c)
	if err != nil {
		return nil, err
	}
	entries := make([]*Entry, n)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(scanWorkers)
	for done := uint64(0); done < n; done += rekorapi.MaxRangeV1 {
		part := entries[done:min(n, done+rekorapi.MaxRangeV1)]
		group.Go(func() error { return r.fill(ctx, part, first+done, offset) })
	}
	return entries, group.Wait()
}

// fill fetches the leaves from first on with one request. The server passes over those that it lacks.
func (r *readerV1) fill(ctx context.Context, entries []*Entry, first, offset uint64) error {
	r.trace(fmt.Sprintf("POST %s/api/v1/log/entries/retrieve: %d from index %d", web.Redact(r.base), len(entries), offset+first))
	ctx, stop := context.WithTimeout(ctx, searchPatience)
	defer stop()
	served, err := rekorapi.RangeV1(ctx, r.base, offset+first, len(entries))
	if err != nil {
		return fault.Unfinished(fmt.Errorf("reading the entries from index %d on: %w", offset+first, err))
	}
	for i := range entries {
		leaf := first + uint64(i)
		at := slices.IndexFunc(served, func(e *Entry) bool { return e.GetInclusionProof().GetLogIndex() == int64(leaf) })
		if at < 0 {
			return fault.Unfinished(missingError{fmt.Errorf("%s does not serve the entry at index %d", web.Redact(r.base), offset+leaf)})
		}
		entries[i] = served[at]
	}
	return nil
}

// authenticateRange is authenticate for many entries. Most were proved in the same few trees.
func (r *readerV1) authenticateRange(ctx context.Context, c *Checkpoint, first uint64, entries []*Entry) error {
	trees := map[Checkpoint]uint64{}
	for i, entry := range entries {
		leaf := first + uint64(i)
		tree, err := provenTree(c, leaf, entry)
		if err != nil {
			return err
		}
		trees[tree] = leaf
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(scanWorkers)
	for tree, leaf := range trees {
		group.Go(func() error { return r.tie(ctx, c, tree, leaf) })
	}
	return group.Wait()
}
