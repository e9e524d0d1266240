package rekor

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"

	"github.com/transparency-dev/tessera/api/layout"
	"golang.org/x/mod/sumdb/tlog"
	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/fault"
)

const (
	tileWidth    = layout.EntryBundleWidth
	scanWorkers  = 16 // enough to hide a distant server's latency
	tilesInBatch = 64
)

// tiledReader is the [Reader] of Rekor v2 and of the embedded log.
type tiledReader struct {
	*tiles
	latest string
}

func (r *tiledReader) Checkpoints() []string { return []string{r.latest} }

func (t *tiles) Body(ctx context.Context, c *Checkpoint, leaf uint64) ([]byte, error) {
	if leaf >= c.Size {
		return nil, c.errBeyond(leaf)
	}
	bodies, err := t.entries(ctx, c, leaf/tileWidth, t.cachedTile)
	if err != nil {
		return nil, err
	}
	return bytes.Clone(bodies[leaf%tileWidth]), nil
}

func (t *tiles) Find(ctx context.Context, c *Checkpoint, q Query, found func([]Leaf, uint64) error) error {
	for next := q.From; next < c.Size; {
		first := next / tileWidth
		matches := make([][]Leaf, min(tilesInBatch, (c.Size-1)/tileWidth-first+1))
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(scanWorkers)
		for i := range matches {
			group.Go(func() (err error) {
				matches[i], err = t.findInTile(ctx, c, first+uint64(i), q)
				return err
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		next = min(c.Size, (first+uint64(len(matches)))*tileWidth)
		if err := found(slices.Concat(matches...), next); err != nil {
			return err
		}
	}
	return nil
}

func (t *tiles) findInTile(ctx context.Context, c *Checkpoint, n uint64, q Query) (matches []Leaf, err error) {
	bodies, err := t.entries(ctx, c, n, t.readTile)
	for i, body := range bodies {
		if index := n*tileWidth + uint64(i); q.takes(index, body) {
			matches = append(matches, Leaf{index, bytes.Clone(body)})
		}
	}
	return matches, err
}

// entries returns the bodies in c's nth entry tile, all authenticated. A full
// tile is checked by its one hash a level up, which saves fetching its leaf hashes.
func (t *tiles) entries(ctx context.Context, c *Checkpoint, n uint64, read func(context.Context, uint8, tilePath) (tile, error)) ([][]byte, error) {
	width := min(tileWidth, c.Size-n*tileWidth)
	got, err := read(ctx, uint8(width%tileWidth), func(width uint8) string { return layout.EntriesPath(n, width) })
	if err != nil {
		return nil, err
	}
	bodies, rest := splitEntries(got.data, int(width))
	hashes := make([]tlog.Hash, len(bodies))
	for i, body := range bodies {
		hashes[i] = tlog.RecordHash(body)
	}

	var want []tlog.Hash
	if len(bodies) == tileWidth {
		hashes = []tlog.Hash{subtreeHash(hashes)}
		want, err = t.hashes(ctx, c, layout.TileHeight, n, 1)
	} else {
		want, err = t.hashes(ctx, c, 0, n*tileWidth, width)
	}
	if err != nil {
		return nil, err
	}
	if !slices.Equal(hashes, want) || len(rest) > 0 && !got.grown {
		return nil, fault.Refuse("bad-tile", "%s serves entries from %d on that are not those of its checkpoint of size %d", c.Origin, n*tileWidth, c.Size)
	}
	return bodies, nil
}

// splitEntries takes up to n entries, each led by its length, from an entry tile.
// Tessera's parser has no such bound, and makes a slice for every two zero bytes.
func splitEntries(data []byte, n int) (bodies [][]byte, rest []byte) {
	bodies = make([][]byte, 0, n)
	for len(bodies) < n && len(data) >= 2 {
		end := 2 + int(binary.BigEndian.Uint16(data))
		if end > len(data) {
			break
		}
		bodies, data = append(bodies, data[2:end]), data[end:]
	}
	return bodies, data
}

// subtreeHash returns the root over hashes, whose number is a power of two.
func subtreeHash(hashes []tlog.Hash) tlog.Hash {
	if half := len(hashes) / 2; half > 0 {
		return tlog.NodeHash(subtreeHash(hashes[:half]), subtreeHash(hashes[half:]))
	}
	return hashes[0]
}
