package rekor

import (
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/rvctl/rvctl/internal/fault"
)

// A Reader reads one log: Rekor v1, Rekor v2 or an embedded one. Whatever it
// returns for a checkpoint, it has proved to be in that checkpoint's tree.
//
// It is not safe for concurrent use.
//
// What does not fit the checkpoint is a refusal. What the log does not have
// is an error that wraps [fs.ErrNotExist].
type Reader interface {
	// Checkpoints returns the latest checkpoint of each shard, oldest shard
	// first, as of when the Reader was opened. They are for [Log.OpenCheckpoint].
	Checkpoints() []string
	// Prefix returns what c's tree was at a size up to its own. At any size,
	// success also shows that the log still serves c's tree.
	Prefix(ctx context.Context, c *Checkpoint, size uint64) (Prefix, error)
	// Body returns the canonical body of a leaf of c's tree.
	Body(ctx context.Context, c *Checkpoint, leaf uint64) ([]byte, error)
	// Find passes the leaves of c's tree that q asks for to found, in order and
	// in batches. With each batch comes the leaf at which to resume.
	Find(ctx context.Context, c *Checkpoint, q Query, found func(batch []Leaf, next uint64) error) error

	sealed
}

// A Query says which entries [Reader.Find] looks for. Every entry from From
// on is read, unless the query has Keys or Subjects for Rekor v1.
type Query struct {
	// From is the first leaf to look at.
	From uint64
	// Match has the last word on each entry, and nil takes them all. It is called
	// from many goroutines.
	Match func(body []byte) bool
	// With Keys or certificate Subjects, Rekor v1's search index is asked for
	// them instead. That is quick, but the server may leave out any entry.
	Keys     []crypto.PublicKey
	Subjects []string
}

func (q Query) takes(leaf uint64, body []byte) bool {
	return leaf >= q.From && (q.Match == nil || q.Match(body))
}

// A Leaf is an entry's canonical body, with its place in a tree.
type Leaf struct {
	Index uint64
	Body  []byte
}

// A Prefix is the root hash of a tree's first entries, with the RFC 6962
// consistency proof from there to the whole tree.
type Prefix struct {
	Size  uint64   `json:"size"`
	Root  []byte   `json:"root"`
	Proof [][]byte `json:"proof"`
}

// StartsWith reports whether p's proof shows that c's tree starts with p.
func (c *Checkpoint) StartsWith(p Prefix) bool {
	// The library takes hashes of any length, and moving a byte from one to its
	// sibling would prove another root for the prefix.
	return areHashes(p.Root) && areHashes(p.Proof...) &&
		proof.VerifyConsistency(rfc6962.DefaultHasher, p.Size, c.Size, p.Proof, p.Root, c.Root[:]) == nil
}

func areHashes(hashes ...[]byte) bool {
	return !slices.ContainsFunc(hashes, func(hash []byte) bool { return len(hash) != sha256.Size })
}

// SameTree reports whether c and other name the same tree. Rekor v1's trees go by
// their number, whatever the server is called. Only one log's can be compared.
func (c *Checkpoint) SameTree(other *Checkpoint) bool {
	return c.Origin == other.Origin || c.Version() == 1 && other.Version() == 1 && treeID(c) == treeID(other)
}

// evidentPrefix returns the prefix of size 0 or of c's own size, which needs no proof.
func (c *Checkpoint) evidentPrefix(size uint64) Prefix {
	if size == c.Size {
		return Prefix{Size: size, Root: c.Root[:]}
	}
	return Prefix{Root: rfc6962.DefaultHasher.EmptyRoot()}
}

func (c *Checkpoint) errBeyond(position uint64) error {
	return fmt.Errorf("%s has %d entries, so it does not reach %d", c.Origin, c.Size, position)
}

// OpenReader fetches the latest checkpoints of the log at a URL or in a folder.
// If trace is not nil, it is told of every read, from any goroutine.
func OpenReader(ctx context.Context, location string, trace func(what string)) (Reader, error) {
	t, err := newTiles(location)
	if err != nil {
		return nil, err
	}
	if trace != nil {
		t.trace = trace
	}
	text, err := t.checkpoint(ctx)
	switch {
	case err == nil:
		return &tiledReader{t, text}, nil
	case !errors.Is(err, fs.ErrNotExist):
		return nil, fault.Unfinished(err)
	case !t.isURL:
		return nil, fmt.Errorf("%s is not a log's folder: it has no file named checkpoint", t.location)
	}
	return openReaderV1(ctx, t.location, t.trace)
}
