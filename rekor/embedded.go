package rekor

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/go-logr/logr"
	"github.com/gofrs/flock"
	"github.com/gowebpki/jcs"
	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	rekornote "github.com/sigstore/rekor-tiles/v2/pkg/note"
	"github.com/sigstore/rekor-tiles/v2/pkg/types/hashedrekord"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/tessera"
	"github.com/transparency-dev/tessera/api/layout"
	"github.com/transparency-dev/tessera/storage/posix"
	"google.golang.org/protobuf/encoding/protojson"
	"k8s.io/klog/v2"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
)

const (
	checkpointInterval = 100 * time.Millisecond // the least that Tessera allows
	embeddedPoll       = 2 * time.Millisecond
	embeddedPatience   = 30 * time.Second
)

// Embedded is a log in a local folder, which any static web server can publish.
// Any number of processes may append to it at once.
type Embedded struct {
	dir string
	key ed25519.PrivateKey
	log *Log
}

// OpenEmbedded returns the log in dir, whose checkpoints the key in keyFile
// signs. It generates that key for a log that does not exist yet.
func OpenEmbedded(dir, keyFile string) (*Embedded, error) {
	signer, _, err := pki.EnsureKey(keyFile, func() (crypto.Signer, error) {
		// The key is looked for again, as another process may just have made both.
		if exists(filepath.Join(dir, layout.CheckpointPath)) && !exists(keyFile) {
			return nil, fmt.Errorf("the log in %s has lost its key %s; restore the key, or move the log away to start another", dir, keyFile)
		}
		_, key, err := ed25519.GenerateKey(nil)
		return key, err
	})
	if err != nil {
		return nil, err
	}
	key, ok := signer.(ed25519.PrivateKey)
	if !ok {
		return nil, fmt.Errorf("%s: the embedded log's key must be Ed25519", keyFile)
	}
	// The origin follows from the key, so no two logs share one, and .invalid never resolves.
	sum := sha256.Sum256(key.Public().(ed25519.PublicKey))
	origin := fmt.Sprintf("log-%x.rvctl.invalid", sum[:6])
	_, id, err := rekornote.KeyHash(origin, key.Public())
	if err != nil {
		return nil, err
	}
	return &Embedded{dir, key, &Log{URL: "https://" + origin, ID: id, Key: key.Public(), ValidFrom: time.Unix(0, 0)}}, nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// Log returns what a verifier must trust.
func (e *Embedded) Log() *Log { return e.log }

// Name returns the log's origin.
func (e *Embedded) Name() string { return e.log.Name() }

// Version returns 2, whose entries and tiles the embedded log has.
func (e *Embedded) Version() int { return 2 }

// CheckListed implements [Writer].
func (e *Embedded) CheckListed(_ context.Context, trusted []*Log) error {
	if !slices.ContainsFunc(trusted, func(log *Log) bool { return bytes.Equal(log.ID, e.log.ID) }) {
		return errNotListed(e.Name())
	}
	return nil
}

// Append implements [Writer].
func (e *Embedded) Append(ctx context.Context, s Submission) (*Entry, error) {
	body, err := canonicalBody(s)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(e.dir, 0o755); err != nil {
		return nil, err
	}
	// Tessera's own locks make it panic when several processes share a log.
	lock := flock.New(e.dir, flock.SetFlag(os.O_RDONLY))
	if _, err := lock.TryLockContext(ctx, embeddedPoll); err != nil {
		return nil, fault.Unfinished(fmt.Errorf("cannot lock the log in %s: %w", e.dir, err))
	}
	defer func() { _ = lock.Unlock() }()

	// Without its state Tessera would start again from nothing, which forks the log.
	if exists(filepath.Join(e.dir, layout.CheckpointPath)) && !exists(filepath.Join(e.dir, ".state", "treeState")) {
		return nil, fmt.Errorf("the log in %s lacks its hidden folder .state; restore it from where the log was copied", e.dir)
	}
	index, checkpoint, err := e.sequence(ctx, body)
	if err != nil {
		return nil, fault.Unfinished(fmt.Errorf("the log in %s: %w", e.dir, err))
	}
	entry, err := tilesInFolder(e.dir).provenEntry(ctx, checkpoint, index)
	if err != nil {
		return nil, err
	}
	entry.LogId.KeyId = e.log.ID
	return entry, nil
}

// canonicalBody checks s and builds its entry with Rekor v2's own code.
func canonicalBody(s Submission) ([]byte, error) {
	request, err := hashedRekordRequest(s)
	if err != nil {
		return nil, err
	}
	allowed, err := signature.NewAlgorithmRegistryConfig([]commonpb.PublicKeyDetails{request.GetSignature().GetVerifier().GetKeyDetails()})
	if err != nil {
		return nil, err
	}
	entry, err := hashedrekord.ToLogEntry(request, allowed)
	if err != nil {
		return nil, err
	}
	data, err := protojson.Marshal(entry)
	if err != nil {
		return nil, err
	}
	return jcs.Transform(data)
}

var silenceTessera = sync.OnceFunc(func() { klog.SetLogger(logr.Discard()) })

// sequence puts body in the log unless it is there, and waits for a checkpoint that covers it.
func (e *Embedded) sequence(ctx context.Context, body []byte) (uint64, *Checkpoint, error) {
	ctx, stop := context.WithTimeout(ctx, embeddedPatience)
	defer stop() // ends Tessera's goroutines
	appender, reader, err := e.openTessera(ctx)
	if err != nil {
		return 0, nil, err
	}
	index, found, err := findLeaf(ctx, reader, rfc6962.DefaultHasher.HashLeaf(body))
	if err != nil {
		return 0, nil, err
	}
	// Tessera publishes no checkpoint while the last one's file is young, or from the future.
	old := time.Now().Add(-2 * checkpointInterval)
	_ = os.Chtimes(filepath.Join(e.dir, layout.CheckpointPath), old, old)
	if !found {
		assigned, err := appender.Add(ctx, tessera.NewEntry(body))()
		if err != nil {
			return 0, nil, err
		}
		index = assigned.Index
	}
	for ; ctx.Err() == nil; time.Sleep(embeddedPoll) {
		text, err := reader.ReadCheckpoint(ctx)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return 0, nil, err
		}
		if checkpoint, err := e.log.OpenCheckpoint(string(text)); err != nil || checkpoint.Size > index {
			return index, checkpoint, err
		}
	}
	return 0, nil, fmt.Errorf("no checkpoint was written; is the disk full? (%w)", ctx.Err())
}

func (e *Embedded) openTessera(ctx context.Context) (*tessera.Appender, tessera.LogReader, error) {
	silenceTessera()
	key, err := signature.LoadED25519Signer(e.key)
	if err != nil {
		return nil, nil, err
	}
	signer, err := rekornote.NewNoteSigner(ctx, e.Name(), key)
	if err != nil {
		return nil, nil, err
	}
	driver, err := posix.New(ctx, posix.Config{Path: e.dir})
	if err != nil {
		return nil, nil, err
	}
	appender, _, reader, err := tessera.NewAppender(ctx, driver, tessera.NewAppendOptions().
		WithCheckpointSigner(signer).
		WithCheckpointInterval(checkpointInterval).
		WithBatching(1, time.Millisecond).
		WithGarbageCollectionInterval(0))
	return appender, reader, err
}

// findLeaf searches the tree, newest first. That includes entries that a killed
// process left with no checkpoint yet. Tessera keeps no index of its own.
func findLeaf(ctx context.Context, reader tessera.LogReader, leaf []byte) (index uint64, found bool, err error) {
	size, err := reader.IntegratedSize(ctx)
	if err != nil {
		return 0, false, err
	}
	for _, span := range slices.Backward(slices.Collect(layout.Range(0, size, size))) {
		tile, err := reader.ReadTile(ctx, 0, span.Index, span.Partial)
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
