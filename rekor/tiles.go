package rekor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/transparency-dev/tessera/api/layout"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/web"
)

const (
	maxTreeSize   = 1 << 60 // tlog's index of stored hashes overflows above this
	maxCacheBytes = 16 << 20
	// apiV2 is where Rekor v2's API puts its reads. A bucket or a folder has them at its root.
	apiV2 = "api/v2/"
)

// tiles reads a log laid out as C2SP tlog-tiles: Rekor v2 or the embedded log.
// A tile is authenticated against a checkpoint each time it is used, so the
// cache, which spares the proofs of one audit from fetching the same tiles
// again and again, needs no trust.
type tiles struct {
	location string
	isURL    bool
	trace    func(string)
	// underAPI is set once the checkpoint was found below apiV2, and not at the root.
	underAPI atomic.Bool

	mu         sync.Mutex
	cache      map[string]tile
	cacheBytes int
}

// A tile is the content of a hash tile or an entry tile.
type tile struct {
	data []byte
	// grown is set if a full tile stands in for the partial one that it starts with.
	grown bool
}

func tilesInFolder(dir string) *tiles { return &tiles{location: dir, trace: func(string) {}} }

func newTiles(location string) (t *tiles, err error) {
	t = tilesInFolder(strings.TrimPrefix(location, "file://"))
	if t.isURL = strings.Contains(t.location, "://"); t.isURL {
		t.location, err = web.BaseURL(t.location)
	}
	return t, err
}

var noCache = http.Header{"Cache-Control": {"no-cache"}}

func (t *tiles) checkpoint(ctx context.Context) (string, error) {
	text, err := t.read(ctx, layout.CheckpointPath, noCache)
	if err == nil || !t.isURL || t.underAPI.Load() || fault.Status(err) != fault.StatusBadInput {
		return string(text), err
	}
	switch text, apiErr := t.read(ctx, apiV2+layout.CheckpointPath, noCache); {
	case apiErr == nil:
		t.underAPI.Store(true)
		return string(text), nil
	case fault.Status(apiErr) == fault.StatusUnfinished: // which does not show that there is none
		return "", apiErr
	}
	return "", err
}

func (t *tiles) inclusionProof(ctx context.Context, c *Checkpoint, leaf uint64) ([][]byte, error) {
	var proof tlog.RecordProof
	err := t.withHashes(ctx, c, func(r tlog.HashReader) (err error) {
		proof, err = tlog.ProveRecord(int64(c.Size), int64(leaf), r)
		return err
	})
	return hashBytes(proof), err
}

func (t *tiles) Prefix(ctx context.Context, c *Checkpoint, size uint64) (Prefix, error) {
	if size > c.Size {
		return Prefix{}, c.errBeyond(size)
	}
	prefix := c.evidentPrefix(size)
	err := t.withHashes(ctx, c, func(r tlog.HashReader) error {
		if size == 0 || size == c.Size {
			_, err := tlog.TreeHash(int64(c.Size), r)
			return err
		}
		root, err := tlog.TreeHash(int64(size), r)
		if err != nil {
			return err
		}
		proof, err := tlog.ProveTree(int64(c.Size), int64(size), r)
		prefix = Prefix{Size: size, Root: root[:], Proof: hashBytes(proof)}
		return err
	})
	if err != nil {
		return Prefix{}, err
	}
	return prefix, nil
}

// hashes returns n of c's hashes from one level of the tree, starting at first.
func (t *tiles) hashes(ctx context.Context, c *Checkpoint, level int, first, n uint64) (hashes []tlog.Hash, err error) {
	indexes := make([]int64, n)
	for i := range indexes {
		indexes[i] = tlog.StoredHashIndex(level, int64(first)+int64(i))
	}
	err = t.withHashes(ctx, c, func(r tlog.HashReader) (err error) {
		hashes, err = r.ReadHashes(indexes)
		return err
	})
	return hashes, err
}

// withHashes runs use on c's tree. If every tile was read and use still fails,
// then the tiles do not match the checkpoint.
func (t *tiles) withHashes(ctx context.Context, c *Checkpoint, use func(tlog.HashReader) error) error {
	if c.Size > maxTreeSize {
		return fault.Refuse("bad-checkpoint", "%s claims %d entries", c.Origin, c.Size)
	}
	source := &tileSource{ctx: ctx, tiles: t}
	err := use(tlog.TileHashReader(tlog.Tree{N: int64(c.Size), Hash: c.Root}, source))
	if err != nil && source.err == nil {
		return fault.Refuse("bad-tile", "%s serves tiles that do not match its checkpoint of size %d", c.Origin, c.Size)
	}
	return err
}

// tileSource adapts tiles to tlog.TileReader.
type tileSource struct {
	ctx   context.Context
	tiles *tiles
	err   error
}

func (s *tileSource) Height() int                     { return layout.TileHeight }
func (s *tileSource) SaveTiles([]tlog.Tile, [][]byte) {}

func (s *tileSource) ReadTiles(wanted []tlog.Tile) ([][]byte, error) {
	data := make([][]byte, len(wanted))
	for i, w := range wanted {
		path := func(width uint8) string { return layout.TilePath(uint64(w.L), uint64(w.N), width) }
		got, err := s.tiles.cachedTile(s.ctx, uint8(w.W%layout.TileWidth), path)
		if s.err = err; err != nil {
			return nil, err
		}
		if data[i] = got.data; got.grown {
			data[i] = got.data[:min(len(got.data), w.W*tlog.HashSize)]
		}
	}
	return data, nil
}

// A tilePath gives the path of one tile at a width, where 0 means full.
type tilePath func(width uint8) string

func (t *tiles) cachedTile(ctx context.Context, width uint8, path tilePath) (tile, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if got, ok := t.cache[path(width)]; ok {
		return got, nil
	}
	got, err := t.readTile(ctx, width, path)
	if err != nil {
		return tile{}, err
	}
	if t.cacheBytes += len(got.data); t.cache == nil || t.cacheBytes > maxCacheBytes {
		t.cache, t.cacheBytes = map[string]tile{}, len(got.data)
	}
	t.cache[path(width)] = got
	return got, nil
}

// readTile allows for a log that deletes a partial tile once the full one exists.
func (t *tiles) readTile(ctx context.Context, width uint8, path tilePath) (tile, error) {
	data, err := t.read(ctx, path(width), nil)
	if width != 0 && errors.Is(err, fs.ErrNotExist) {
		if full, fullErr := t.read(ctx, path(0), nil); !errors.Is(fullErr, fs.ErrNotExist) {
			return tile{data: full, grown: true}, fault.Unfinished(fullErr)
		}
	}
	return tile{data: data}, fault.Unfinished(err)
}

func (t *tiles) read(ctx context.Context, path string, header http.Header) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if t.underAPI.Load() {
		path = apiV2 + path
	}
	if t.isURL {
		return get(ctx, t.location+"/"+path, header, t.trace)
	}
	path = filepath.Join(t.location, filepath.FromSlash(path))
	t.trace("read " + path)
	return input.ReadFile(path)
}

// get returns the body at a URL, and [fs.ErrNotExist] if the server has none.
func get(ctx context.Context, url string, header http.Header, trace func(string)) ([]byte, error) {
	reply, err := web.Get(ctx, url, header)
	if err != nil {
		return nil, err
	}
	trace(fmt.Sprintf("GET %s: %d, %d bytes", reply.URL, reply.Status, len(reply.Body)))
	switch reply.Status {
	case http.StatusOK:
		return reply.Body, nil
	case http.StatusNotFound, http.StatusBadRequest: // the second is Rekor v1's word for a size that it has not reached
		return nil, missingError{reply.Err()}
	}
	return nil, reply.Err()
}

type missingError struct{ error }

func (missingError) Is(target error) bool { return target == fs.ErrNotExist }

func hashBytes(hashes []tlog.Hash) [][]byte {
	out := make([][]byte, len(hashes))
	for i := range hashes {
		out[i] = hashes[i][:]
	}
	return out
}
