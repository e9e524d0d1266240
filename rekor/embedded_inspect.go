package rekor

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/tessera/api/layout"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/web"
)

const (
	statePath = ".state/treeState"
	restore   = "restore the folder from its published copy or its latest backup"
	remedy    = "Adding to it would fork the log; " + restore
)

// treeState is Tessera's record of the tree. Tessera builds on it, and on the
// tiles, without checking either.
type treeState struct {
	Size uint64 `json:"size"`
	Root []byte `json:"root"`
}

// An inspection is what a log's folder was found to hold.
type inspection struct {
	// signed is the folder's checkpoint, or the empty tree with no text.
	signed *Checkpoint
	// tree extends signed by what a killed process added and did not sign.
	tree *Checkpoint
	// pending is an entry that is in the tiles, and not yet in the tree.
	pending []byte
}

// inspect changes nothing. It refuses a folder on which the next checkpoint could be a fork.
func (e *Embedded) inspect(ctx context.Context) (found inspection, err error) {
	if found.signed, err = e.readCheckpoint(e.path(layout.CheckpointPath)); err != nil {
		return found, fmt.Errorf("%w\nIf that is this log's folder and this is its key, %s", err, restore)
	}
	if err := e.checkWitnessesAreNamed(found.signed); err != nil {
		return found, err
	}
	published, err := e.readPublished(ctx, found.signed)
	if err != nil {
		return found, err
	}
	if err := e.checkLastTiles(ctx, found.signed); err != nil {
		return found, err
	}
	tree, stateErr := e.readState(ctx, found.signed)
	if found.tree = tree; stateErr != nil {
		found.tree = found.signed
	}
	if published != nil {
		if err := e.extends(ctx, found.tree, published, "the copy at "+web.Redact(e.published.location)); err != nil {
			return found, err
		}
	}
	if err := e.checkMemory(ctx, found.tree); err != nil {
		return found, err
	}
	// The state follows from the checkpoint, but only the published copy shows that to be the latest.
	if stateErr != nil && published == nil {
		return found, fmt.Errorf("%w\nRestore .state, or have it rebuilt: name the log's published copy with --rekor-read-url, "+
			"or this folder if you are sure that it is the latest", stateErr)
	}
	found.pending, err = e.pendingEntry(found.tree.Size)
	return found, err
}

// readCheckpoint returns the empty tree if there is no file.
func (e *Embedded) readCheckpoint(path string) (*Checkpoint, error) {
	text, err := input.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return &Checkpoint{Origin: e.origin, Root: [sha256.Size]byte(rfc6962.DefaultHasher.EmptyRoot())}, nil
	} else if err != nil {
		return nil, err
	}
	c, err := e.log.OpenCheckpoint(string(text))
	if err != nil {
		return nil, fault.Refuse("bad-checkpoint", "%s is not a checkpoint of %s by this log key: it is damaged, or of another log", path, e.origin)
	}
	return c, nil
}

// readPublished returns nil if no copy is named, or if this run starts the log, which then has none yet.
func (e *Embedded) readPublished(ctx context.Context, own *Checkpoint) (*Checkpoint, error) {
	if e.published == nil {
		return nil, nil
	}
	location := web.Redact(e.published.location)
	text, err := e.published.checkpoint(ctx)
	switch absent := errors.Is(err, fs.ErrNotExist); {
	case absent && (own.Text == "" || e.isNew.Load()):
		e.isNew.Store(true)
		return nil, nil
	case absent:
		return nil, fmt.Errorf("there is no log at %s to compare %s with; correct --rekor-read-url, or leave it out until the log is first published", location, e.dir)
	case err != nil:
		return nil, fault.Unfinished(fmt.Errorf("cannot compare the log with its published copy: %w", err))
	}
	c, err := e.log.OpenCheckpoint(text)
	if err != nil {
		return nil, fault.Refuse("unknown-log", "the checkpoint at %s is not one of %s by this log key; give the published log's --log-key, and a copy of it as --log-dir", location, e.origin)
	}
	return c, nil
}

// checkMemory compares a tree with the last checkpoint that was signed here.
func (e *Embedded) checkMemory(ctx context.Context, tree *Checkpoint) error {
	if e.memory == "" {
		return nil
	}
	last, err := e.readCheckpoint(e.memory)
	if err != nil {
		return fmt.Errorf("%w\nReplace it with a copy of the log's latest checkpoint", err)
	}
	err = e.extends(ctx, tree, last, "the last checkpoint that was signed here")
	if err == nil && last.Text != "" && !exists(e.path(layout.CheckpointPath)) && !exists(e.path(statePath)) { // others may have added to it since
		err = fault.Refuse("rollback", "there is no log in %s, and this key has started one.\n%s", e.dir, "To start it again would fork it; "+restore)
	}
	if err != nil {
		return fmt.Errorf("%w\nThat checkpoint is %s. Delete it only if neither it nor a bundle that holds it has left this machine", err, e.memory)
	}
	return nil
}

// extends refuses a tree that does not start with an earlier checkpoint.
func (e *Embedded) extends(ctx context.Context, tree, earlier *Checkpoint, holder string) error {
	if earlier.Size == 0 {
		return nil
	}
	if earlier.Size > tree.Size {
		return fault.Refuse("rollback", "the log in %s is lost or out of date: it has size %d, and %s has size %d.\n%s", e.dir, tree.Size, holder, earlier.Size, remedy)
	}
	prefix, err := tilesInFolder(e.dir).Prefix(ctx, tree, earlier.Size)
	if err == nil && !bytes.Equal(prefix.Root, earlier.Root[:]) {
		return fault.Refuse("fork", "the log in %s has another history than %s, of size %d.\n%s", e.dir, holder, earlier.Size, remedy)
	}
	return e.damaged(err)
}

// checkLastTiles authenticates the tiles that the next entry extends.
func (e *Embedded) checkLastTiles(ctx context.Context, tree *Checkpoint) error {
	if tree.Size == 0 {
		return nil
	}
	_, err := tilesInFolder(e.dir).Body(ctx, tree, tree.Size-1)
	return e.damaged(err)
}

func (e *Embedded) damaged(err error) error {
	if !errors.Is(err, fs.ErrNotExist) && fault.Reason(err) == "" {
		return err
	}
	return fault.Refuse("bad-tile", "the log in %s has a damaged or missing tile; %s", e.dir, restore)
}

// readState returns the tree that Tessera would add to, if that extends the checkpoint.
func (e *Embedded) readState(ctx context.Context, signed *Checkpoint) (*Checkpoint, error) {
	data, err := input.ReadFile(e.path(statePath))
	switch absent := errors.Is(err, fs.ErrNotExist); {
	case absent && signed.Size == 0:
		return signed, nil
	case absent:
		return nil, fmt.Errorf("the log in %s lacks its hidden folder .state", e.dir)
	case err != nil:
		return nil, err
	}
	var state treeState
	if input.JSON(data, &state) == nil && len(state.Root) == sha256.Size {
		tree := &Checkpoint{Origin: e.origin, Size: state.Size, Root: [sha256.Size]byte(state.Root)}
		if e.checkLastTiles(ctx, tree) == nil && e.extends(ctx, tree, signed, "") == nil {
			return tree, nil
		}
	}
	return nil, fault.Refuse("bad-state", "%s is damaged, or older than the log's checkpoint", e.path(statePath))
}

// pendingEntry looks for tiles beyond the tree. A killed process leaves one entry
// there. So does a backup that was copied over the folder, and then that entry was
// signed: either way it is safe to keep, and to overwrite it is not.
func (e *Embedded) pendingEntry(size uint64) ([]byte, error) {
	switch reach := e.reachOfTiles(size); {
	case reach <= size:
		return nil, nil
	case reach > size+1:
		return nil, fault.Refuse("rollback", "the log in %s is out of date: it has size %d, and tiles of size %d.\n%s", e.dir, size, reach, remedy)
	}
	n, width := size/tileWidth, int(size%tileWidth)+1
	entries, entriesErr := input.ReadFile(e.path(layout.EntriesPath(n, uint8(width%tileWidth))))
	hashes, hashesErr := input.ReadFile(e.path(layout.TilePath(0, n, uint8(width%tileWidth))))
	if err := errors.Join(entriesErr, hashesErr); err != nil {
		return nil, e.damaged(err)
	}
	if bodies, _ := splitEntries(entries, width); len(bodies) == width {
		if hash := tlog.RecordHash(bodies[width-1]); bytes.HasSuffix(hashes, hash[:]) {
			return bodies[width-1], nil
		}
	}
	return nil, e.damaged(fs.ErrNotExist)
}

// reachOfTiles returns the number of leaf hashes in the folder, looking from a size on.
func (e *Embedded) reachOfTiles(from uint64) uint64 {
	n := from / tileWidth
	for {
		if _, err := os.Stat(e.path(layout.TilePath(0, n, 0))); err != nil {
			break
		}
		n++
	}
	var widest uint64
	partials, _ := os.ReadDir(e.path(layout.TilePath(0, n, 0) + ".p"))
	for _, partial := range partials {
		if width, err := strconv.ParseUint(partial.Name(), 10, 8); err == nil {
			widest = max(widest, width)
		}
	}
	return n*tileWidth + widest
}
