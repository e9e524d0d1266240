package rekor

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-logr/logr"
	rekornote "github.com/sigstore/rekor-tiles/v2/pkg/note"
	"github.com/sigstore/sigstore/pkg/signature"
	formats "github.com/transparency-dev/formats/log"
	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/tessera"
	"github.com/transparency-dev/tessera/api/layout"
	"github.com/transparency-dev/tessera/storage/posix"
	"golang.org/x/mod/sumdb/note"
	"k8s.io/klog/v2"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

// An appender adds to a log that is locked and inspected. Tessera writes the tiles.
// It may not publish, since it would sign whatever the folder holds.
type appender struct {
	*Embedded
	// tree has no text until it is published.
	tree   *Checkpoint
	signer note.Signer
	add    tessera.AddFn
	reader tessera.LogReader
}

// resume publishes the tree that was found. With witnesses it always does, for
// a witness that has seen more then refuses before anything new is signed.
func (a *appender) resume(ctx context.Context, found inspection) error {
	if found.pending != nil {
		if err := a.integrate(ctx, found.pending); err != nil {
			return err
		}
	}
	if found.signed.Text == "" || found.signed.Size < a.tree.Size || a.witnesses != nil {
		return a.publish(ctx)
	}
	a.tree = found.signed
	return a.remember(a.tree.Text)
}

func (e *Embedded) unfinished(err error) error {
	return fault.Unfinished(fmt.Errorf("the log in %s: %w", e.dir, err))
}

var silenceTessera = sync.OnceFunc(func() { klog.SetLogger(logr.Discard()) })

// noSigner gives Tessera the log's name, and no use of its key.
type noSigner struct{ note.Signer }

func (noSigner) Sign([]byte) ([]byte, error) { return nil, errors.ErrUnsupported }

func (a *appender) open(ctx context.Context) error {
	silenceTessera()
	key, err := signature.LoadED25519Signer(a.key)
	if err != nil {
		return err
	}
	if a.signer, err = rekornote.NewNoteSigner(ctx, a.origin, key); err != nil {
		return err
	}
	state, err := json.Marshal(treeState{a.tree.Size, a.tree.Root[:]})
	if err != nil {
		return err
	}
	if err := writeIfOther(a.path(statePath), state); err != nil {
		return err
	}
	if err := a.restoreLastEntries(); err != nil {
		return err
	}
	driver, err := posix.New(ctx, posix.Config{Path: a.dir})
	if err != nil {
		return err
	}
	opened, _, reader, err := tessera.NewAppender(ctx, driver, tessera.NewAppendOptions().
		WithCheckpointSigner(noSigner{a.signer}).
		WithCheckpointInterval(math.MaxInt64).
		WithCheckpointRepublishInterval(0).
		WithBatching(1, time.Millisecond).
		WithGarbageCollectionInterval(0))
	if err == nil {
		a.add, a.reader = opened.Add, reader
	}
	return err
}

// restoreLastEntries cuts the tree's last partial tile of entries from a full one, if a half-copied
// folder has only that. Tessera would fall back to the full tile, and add a 257th entry to it.
func (a *appender) restoreLastEntries() error {
	n, width := a.tree.Size/tileWidth, uint8(a.tree.Size%tileWidth)
	partial := a.path(layout.EntriesPath(n, width))
	if width == 0 || exists(partial) {
		return nil
	}
	full, err := input.ReadFile(a.path(layout.EntriesPath(n, 0)))
	if err != nil {
		return err
	}
	_, rest := splitEntries(full, int(width))
	return writeIfOther(partial, full[:len(full)-len(rest)])
}

func writeIfOther(path string, data []byte) error {
	if have, err := input.ReadFile(path); err == nil && bytes.Equal(have, data) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return atomicfile.Write(path, data, 0o644)
}

// addOnce returns the index of body, which it first adds and publishes if the log lacks it.
func (a *appender) addOnce(ctx context.Context, body []byte) (uint64, error) {
	index, found, err := a.findLeaf(ctx, rfc6962.DefaultHasher.HashLeaf(body))
	if err != nil || found {
		return index, a.damaged(err)
	}
	if err := a.integrate(ctx, body); err != nil {
		return 0, err
	}
	return a.tree.Size - 1, a.publish(ctx)
}

// findLeaf searches the tree, newest first. Tessera keeps no index of its own.
func (a *appender) findLeaf(ctx context.Context, leaf []byte) (index uint64, found bool, err error) {
	size := a.tree.Size
	for _, span := range slices.Backward(slices.Collect(layout.Range(0, size, size))) {
		tile, err := a.reader.ReadTile(ctx, 0, span.Index, span.Partial)
		if err != nil {
			return 0, false, err
		}
		index = span.Index * layout.TileWidth
		for hash := range slices.Chunk(tile, sha256.Size) {
			if index < size && bytes.Equal(hash, leaf) {
				return index, true, nil
			}
			index++
		}
	}
	return 0, false, nil
}

// integrate adds an entry to the tiles, and proves that the new tree extends the old.
func (a *appender) integrate(ctx context.Context, body []byte) error {
	if _, err := a.add(ctx, tessera.NewEntry(body))(); err != nil {
		return a.unfinished(err)
	}
	grown, err := a.readState(ctx, a.tree)
	if err == nil {
		a.tree = grown
	}
	return err
}

// publish signs the tree. The checkpoint is remembered before anyone else can see it.
func (a *appender) publish(ctx context.Context) error {
	body := formats.Checkpoint{Origin: a.origin, Size: a.tree.Size, Hash: a.tree.Root[:]}.Marshal()
	text, err := note.Sign(&note.Note{Text: string(body)}, a.signer)
	if err != nil {
		return err
	}
	if err := a.remember(string(text)); err != nil {
		return err
	}
	if a.witnesses != nil {
		if text, err = a.cosigned(ctx); err != nil {
			return err
		}
	}
	if err := writeIfOther(a.path(layout.CheckpointPath), text); err != nil {
		return a.unfinished(err)
	}
	a.tree.Text = string(text)
	a.dropReplacedTiles()
	return nil
}

func (a *appender) remember(checkpoint string) error {
	if a.memory == "" {
		return nil
	}
	return writeIfOther(a.memory, []byte(checkpoint))
}

// dropReplacedTiles removes the partial forms of each full tile. Tessera does that
// only on a timer, which no release lasts for. What stays is harmless, and goes next time.
func (a *appender) dropReplacedTiles() {
	// A killed process may have left a full tile where the tree still ends in a partial one.
	edge := []string{a.path(layout.EntriesPath(a.tree.Size/tileWidth, 0))}
	for level, size := uint64(0), a.tree.Size; size > 0; level, size = level+1, size/tileWidth {
		edge = append(edge, a.path(layout.TilePath(level, size/tileWidth, 0)))
	}
	_ = filepath.WalkDir(a.path("tile"), func(path string, entry fs.DirEntry, err error) error {
		full, isPartial := strings.CutSuffix(path, ".p")
		if err != nil || !isPartial || !entry.IsDir() {
			return err
		}
		if _, err := os.Stat(full); err == nil && !slices.Contains(edge, full) {
			_ = os.RemoveAll(path)
		}
		return fs.SkipDir
	})
}
