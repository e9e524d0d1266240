package rekor

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gofrs/flock"
	"github.com/gowebpki/jcs"
	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	rekornote "github.com/sigstore/rekor-tiles/v2/pkg/note"
	"github.com/sigstore/rekor-tiles/v2/pkg/types/hashedrekord"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/transparency-dev/tessera/api/layout"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
)

const (
	maxOriginLength = 255
	lockPoll        = 2 * time.Millisecond
	lockPatience    = 5 * time.Minute
)

// Embedded is a log in a local folder, which any static web server can publish.
// Any number of processes may append to it at once.
//
// Anyone can prove a fork for ever, so it signs a checkpoint only for a tree
// that extends every earlier checkpoint that it can find.
type Embedded struct {
	dir, origin string
	key         ed25519.PrivateKey
	log         *Log

	memory    string // the file with the last checkpoint signed, if any
	published *tiles
	witnesses *Witnesses
	// isNew is set once the log was found absent and unpublished, which it stays for this run.
	isNew atomic.Bool
}

// EmbeddedOptions describe an embedded log. Dir and Key are required.
type EmbeddedOptions struct {
	Dir string
	// Key signs the checkpoints. It must be Ed25519, and serve no other log.
	Key crypto.Signer
	// Origin names a new log: the address at which it is served, without
	// "https://". A log keeps its name. The default is made from the key.
	Origin string
	// MemoryDir keeps the last checkpoint that was signed, and must outlast Dir.
	MemoryDir string
	// Published is the URL or folder of the copy that others read.
	Published string
	// Witnesses, if set, must cosign a checkpoint before it is published.
	Witnesses *Witnesses
}

// OpenEmbedded returns the log in dir, whose checkpoints the key in keyFile
// signs. It generates that key for a log that does not exist yet. The key's
// folder, if it can be written, is the [EmbeddedOptions.MemoryDir].
func OpenEmbedded(dir, keyFile string) (*Embedded, error) {
	key, _, err := pki.EnsureKey(keyFile, func() (crypto.Signer, error) {
		// The key is looked for again, as another process may just have made both.
		if exists(filepath.Join(dir, layout.CheckpointPath)) && !exists(keyFile) {
			return nil, fmt.Errorf("the log in %s has lost its key %s; restore the key, or move the log away to start another", dir, keyFile)
		}
		return pki.NewEd25519()
	})
	if err != nil {
		return nil, err
	}
	o := EmbeddedOptions{Dir: dir, Key: key}
	const writable = 2 // W_OK
	if syscall.Access(filepath.Dir(keyFile), writable) == nil {
		o.MemoryDir = filepath.Dir(keyFile)
	}
	return NewEmbedded(o)
}

// NewEmbedded returns the log that o describes, which need not exist yet. It writes nothing.
func NewEmbedded(o EmbeddedOptions) (e *Embedded, err error) {
	key, ok := o.Key.(ed25519.PrivateKey)
	if !ok {
		return nil, errors.New("the log's key must be Ed25519; `openssl genpkey -algorithm ed25519` makes one")
	} else if o.Dir == "" {
		return nil, errors.New("the log needs a folder")
	}
	e = &Embedded{dir: o.Dir, key: key, witnesses: o.Witnesses}
	sum := sha256.Sum256(key.Public().(ed25519.PublicKey))
	label := fmt.Sprintf("log-%x", sum[:6])
	if o.MemoryDir != "" {
		e.memory = filepath.Join(o.MemoryDir, label+".checkpoint")
	}
	if e.origin, err = e.findOrigin(o.Origin); err != nil {
		return nil, err
	}
	// No two logs share the default origin, and .invalid never resolves.
	e.origin = cmp.Or(e.origin, label+".rvctl.invalid")
	if e.log, err = logOf(e.origin, key.Public()); err != nil {
		return nil, err
	}
	if o.Published != "" {
		if e.published, err = newTiles(o.Published); err != nil {
			return nil, err
		}
	}
	return e, nil
}

func logOf(origin string, key crypto.PublicKey) (*Log, error) {
	_, id, err := rekornote.KeyHash(origin, key)
	return &Log{URL: "https://" + origin, ID: id, Key: key, ValidFrom: time.Unix(0, 0)}, err
}

// hostAndPath is the form of an origin. sigstore-go v1.3.0 takes a log's host for its whole
// name, so cosign verifies only the bundles of a log whose origin has no port and no path.
var hostAndPath = regexp.MustCompile(`^[A-Za-z0-9][\w.-]*(:\d+)?(/[\w.~-]+)*$`)

// findOrigin returns the name under which the key has signed before, or else the one asked for.
func (e *Embedded) findOrigin(asked string) (string, error) {
	origin := strings.TrimRight(strings.TrimPrefix(strings.TrimPrefix(asked, "https://"), "http://"), "/")
	if asked != "" && (len(origin) > maxOriginLength || !hostAndPath.MatchString(origin)) {
		return "", fmt.Errorf("%.80q cannot name a log; give the address at which it is served, such as log.example.com or example.com/log", web.Redact(asked))
	}
	for _, path := range []string{e.memory, e.path(layout.CheckpointPath)} {
		text, _ := input.ReadFile(path) // what is wrong with either file comes out before anything is signed
		if c := e.signedByKey(string(text)); c != nil && origin != "" && origin != c.Origin {
			return "", fmt.Errorf("this key signs the log %s (see %s), which cannot be renamed to %s; a new log needs a new key and folder", c.Origin, path, origin)
		} else if c != nil {
			return c.Origin, nil
		}
	}
	return origin, nil
}

// signedByKey returns a checkpoint that the log's key signed under any name, or else nil.
func (e *Embedded) signedByKey(text string) *Checkpoint {
	log, err := logOf(rekorapi.Origin(text), e.key.Public())
	if err != nil {
		return nil
	}
	c, err := log.OpenCheckpoint(text)
	if err != nil {
		return nil
	}
	return c
}

func (e *Embedded) path(name string) string { return filepath.Join(e.dir, filepath.FromSlash(name)) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// Log returns what a verifier must trust.
func (e *Embedded) Log() *Log { return e.log }

// Name returns the log's origin.
func (e *Embedded) Name() string { return e.origin }

// Version returns 2, whose entries and tiles the embedded log has.
func (e *Embedded) Version() int { return 2 }

// CheckListed implements [Writer].
func (e *Embedded) CheckListed(_ context.Context, trusted []*Log) error {
	if !slices.ContainsFunc(trusted, func(log *Log) bool { return bytes.Equal(log.ID, e.log.ID) && log.ValidAt(time.Now()) }) {
		return errNotListed(e.Name())
	}
	return nil
}

// Prepare does all that [Embedded.Append] does before it adds an entry. It
// refuses a folder that is damaged or out of date, finishes what a killed
// process began, and gives a new log its first checkpoint.
func (e *Embedded) Prepare(ctx context.Context) error {
	return e.withTree(ctx, func(*appender) error { return nil })
}

// CheckExtends refuses a folder that lacks what one of these checkpoints covers. It passes
// over those of other keys, and changes nothing in the folder. holder says where they were found.
func (e *Embedded) CheckExtends(ctx context.Context, holder string, checkpoints []string) error {
	var own []*Checkpoint
	for _, text := range checkpoints {
		if c := e.signedByKey(text); c != nil {
			own = append(own, c)
		}
	}
	if len(own) == 0 {
		return nil
	}
	// A refusal then names the size that a restored copy must have.
	slices.SortFunc(own, func(a, b *Checkpoint) int { return cmp.Compare(b.Size, a.Size) })
	return e.withInspection(ctx, func(found inspection) error {
		for _, c := range own {
			if err := e.extends(ctx, found.tree, c, holder); err != nil {
				return err
			}
		}
		return nil
	})
}

// Append implements [Writer].
func (e *Embedded) Append(ctx context.Context, s Submission) (entry *Entry, err error) {
	body, err := canonicalBody(s)
	if err != nil {
		return nil, err
	}
	err = e.withTree(ctx, func(a *appender) error {
		index, err := a.addOnce(ctx, body)
		if err == nil {
			entry, err = tilesInFolder(e.dir).provenEntry(ctx, a.tree, index)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	entry.LogId.KeyId = e.log.ID
	return entry, nil
}

// withInspection runs work on the log once that is locked and checked.
func (e *Embedded) withInspection(ctx context.Context, work func(inspection) error) error {
	unlock, err := e.lock(ctx)
	if err != nil {
		return err
	}
	defer unlock()
	found, err := e.inspect(ctx)
	if err != nil {
		return err
	}
	return work(found)
}

// withTree also has Tessera open the log, and publishes the tree that was found.
func (e *Embedded) withTree(ctx context.Context, work func(*appender) error) error {
	return e.withInspection(ctx, func(found inspection) error {
		// Tessera never answers for an entry once its context has ended.
		running, stop := context.WithCancel(context.WithoutCancel(ctx))
		defer stop()
		a := &appender{Embedded: e, tree: found.tree}
		if err := a.open(running); err != nil {
			return a.unfinished(err)
		}
		if err := a.resume(ctx, found); err != nil {
			return err
		}
		return work(a)
	})
}

// lock keeps others out of the folder, since Tessera's own locks make it panic when
// processes share a log. It locks the memory too, for one home may have two copies of the folder.
func (e *Embedded) lock(ctx context.Context) (unlock func(), err error) {
	ctx, stop := context.WithTimeout(ctx, lockPatience)
	defer stop()
	take := func(lock *flock.Flock, dir string) error {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return fmt.Errorf("cannot create a folder for the log: %w", err)
		}
		if _, err := lock.TryLockContext(ctx, lockPoll); err != nil {
			return fault.Unfinished(fmt.Errorf("cannot lock %s: %w", lock.Path(), err))
		}
		return nil
	}
	memory, folder := flock.New(e.memory+".lock"), flock.New(e.dir, flock.SetFlag(os.O_RDONLY))
	if e.memory != "" {
		if err := take(memory, filepath.Dir(e.memory)); err != nil {
			return nil, err
		}
	}
	wasThere := exists(e.dir)
	unlock = func() {
		if !wasThere {
			_ = os.Remove(e.dir) // only if it is still empty, so that a backup can take its place
		}
		_, _ = folder.Close(), memory.Close()
	}
	if err := take(folder, e.dir); err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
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
