package rekor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/transparency-dev/tessera/api"
	"github.com/transparency-dev/tessera/api/layout"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/web"
)

// Tiles reads a log laid out as C2SP tlog-tiles: Rekor v2 or the embedded log.
// Every tile is authenticated against the given checkpoint before it is used.
type Tiles struct {
	location string
	isURL    bool
}

// NewTiles returns a reader of the log at a URL or in a folder.
func NewTiles(location string) (*Tiles, error) {
	location = strings.TrimPrefix(location, "file://")
	if !strings.Contains(location, "://") {
		return &Tiles{location: location}, nil
	}
	base, err := web.BaseURL(location)
	return &Tiles{location: base, isURL: true}, err
}

// Checkpoint returns the log's latest checkpoint, for [Log.OpenCheckpoint].
func (t *Tiles) Checkpoint(ctx context.Context) (string, error) {
	text, err := t.read(ctx, layout.CheckpointPath, http.Header{"Cache-Control": {"no-cache"}})
	return string(text), err
}

// InclusionProof returns the proof that the leaf at index is in c.
func (t *Tiles) InclusionProof(ctx context.Context, c *Checkpoint, index uint64) ([][]byte, error) {
	var proof tlog.RecordProof
	err := t.withHashes(ctx, c, func(r tlog.HashReader) (err error) {
		proof, err = tlog.ProveRecord(int64(c.Size), int64(index), r)
		return err
	})
	return hashBytes(proof), err
}

// Body returns the canonical body of the entry at index in c.
func (t *Tiles) Body(ctx context.Context, c *Checkpoint, index uint64) ([]byte, error) {
	if index >= c.Size {
		return nil, fmt.Errorf("%s has %d entries, so none at index %d", c.Origin, c.Size, index)
	}
	tile := index / layout.EntryBundleWidth
	data, err := t.readTile(ctx, layout.PartialTileSize(0, tile, c.Size), func(width uint8) string { return layout.EntriesPath(tile, width) })
	if err != nil {
		return nil, err
	}
	var leaves []tlog.Hash
	if err := t.withHashes(ctx, c, func(r tlog.HashReader) (err error) {
		leaves, err = r.ReadHashes([]int64{tlog.StoredHashIndex(0, int64(index))})
		return err
	}); err != nil {
		return nil, err
	}
	var bundle api.EntryBundle
	offset := int(index % layout.EntryBundleWidth)
	if bundle.UnmarshalText(data) != nil || offset >= len(bundle.Entries) || tlog.RecordHash(bundle.Entries[offset]) != leaves[0] {
		return nil, fault.Refuse("bad-tile", "%s serves an entry at index %d that is not the one in its checkpoint", c.Origin, index)
	}
	return bundle.Entries[offset], nil
}

// withHashes runs use on c's tree. If every tile was read and use still fails,
// then the tiles do not match the checkpoint.
func (t *Tiles) withHashes(ctx context.Context, c *Checkpoint, use func(tlog.HashReader) error) error {
	const maxTreeSize = 1 << 60 // tlog's index of stored hashes overflows above this
	if c.Size > maxTreeSize {
		return fault.Refuse("bad-checkpoint", "%s claims %d entries", c.Origin, c.Size)
	}
	source := &tileSource{ctx: ctx, tiles: t}
	err := use(tlog.TileHashReader(tlog.Tree{N: int64(c.Size), Hash: c.Root}, source))
	if err != nil && source.err == nil {
		return fault.Refuse("bad-tile", "%s serves tiles that do not match its checkpoint of size %d: %v", c.Origin, c.Size, err)
	}
	return err
}

// tileSource adapts Tiles to tlog.TileReader.
type tileSource struct {
	ctx   context.Context
	tiles *Tiles
	err   error
}

func (s *tileSource) Height() int                     { return layout.TileHeight }
func (s *tileSource) SaveTiles([]tlog.Tile, [][]byte) {}

func (s *tileSource) ReadTiles(tiles []tlog.Tile) ([][]byte, error) {
	data := make([][]byte, len(tiles))
	for i, tile := range tiles {
		path := func(width uint8) string { return layout.TilePath(uint64(tile.L), uint64(tile.N), width) }
		if data[i], s.err = s.tiles.readTile(s.ctx, uint8(tile.W%layout.TileWidth), path); s.err != nil {
			return nil, s.err
		}
		data[i] = data[i][:min(len(data[i]), tile.W*tlog.HashSize)]
	}
	return data, nil
}

// readTile reads a tile of a width, where 0 means full. A log may delete a
// partial tile once the full one, which starts with it, exists.
func (t *Tiles) readTile(ctx context.Context, width uint8, path func(width uint8) string) ([]byte, error) {
	data, err := t.read(ctx, path(width), nil)
	if width != 0 && errors.Is(err, fs.ErrNotExist) {
		if full, fullErr := t.read(ctx, path(0), nil); !errors.Is(fullErr, fs.ErrNotExist) {
			data, err = full, fullErr
		}
	}
	return data, fault.Unfinished(err)
}

func (t *Tiles) read(ctx context.Context, path string, header http.Header) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if !t.isURL {
		return input.ReadFile(filepath.Join(t.location, filepath.FromSlash(path)))
	}
	reply, err := web.Get(ctx, t.location+"/"+path, header)
	switch {
	case err != nil:
		return nil, err
	case reply.Status == http.StatusNotFound:
		return nil, fmt.Errorf("%s: %w", reply.URL, fs.ErrNotExist)
	case reply.Status != http.StatusOK:
		return nil, reply.Err()
	}
	return reply.Body, nil
}

func hashBytes(hashes []tlog.Hash) [][]byte {
	out := make([][]byte, len(hashes))
	for i := range hashes {
		out[i] = hashes[i][:]
	}
	return out
}
