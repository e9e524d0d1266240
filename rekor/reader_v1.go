package rekor

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
)

const (
	maxShards      = 256
	maxProofHashes = 128
	// A search or a range of entries is a POST, which package web waits for as long as for an upload.
	searchPatience = 25 * time.Second
)

// readerV1 is the [Reader] of Rekor v1.
type readerV1 struct {
	base   string
	trace  func(string)
	shards []*Checkpoint // unverified; they only say where each shard's indexes start
	hits   map[string][]*Entry
}

func openReaderV1(ctx context.Context, base string, trace func(string)) (Reader, error) {
	type shard struct {
		Checkpoint string `json:"signedTreeHead"`
	}
	var info struct {
		shard
		Inactive jsontext.Value `json:"inactiveShards"`
	}
	r := &readerV1{base: base, trace: trace, hits: map[string][]*Entry{}}
	if err := r.getJSON(ctx, "/api/v1/log", &info); errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Unfinished(fmt.Errorf("%s serves neither /checkpoint, /api/v2/checkpoint nor /api/v1/log; "+
			"if it is a Rekor v2 server, name the URL or folder of its tiles", web.Redact(base)))
	} else if err != nil {
		return nil, err
	}
	var inactive []shard
	if len(info.Inactive) > 0 && (input.CountsOver(info.Inactive, maxShards) || input.JSON(info.Inactive, &inactive) != nil) {
		return nil, fault.Unfinished(fmt.Errorf("%s: inactiveShards is not a list of at most %d shards", web.Redact(base), maxShards))
	}
	for _, s := range append(inactive, info.shard) {
		c, err := parseCheckpoint(s.Checkpoint)
		if err != nil {
			return nil, err
		}
		if c.Version() != 1 { // or any server could pass off its index as a reading of every tile
			return nil, fault.Refuse("bad-checkpoint", "%s answers as Rekor v1, but with the checkpoint of the tiled log %.120q", web.Redact(base), c.Origin)
		}
		r.shards = append(r.shards, c)
	}
	return r, nil
}

func (r *readerV1) getJSON(ctx context.Context, path string, into any) error {
	data, err := get(ctx, r.base+path, noCache, r.trace)
	if err != nil {
		return fault.Unfinished(err)
	}
	if err := input.JSON(data, into); err != nil {
		return fault.Unfinished(fmt.Errorf("the reply from %s: %w", web.Redact(r.base+path), err))
	}
	return nil
}

func (r *readerV1) Checkpoints() (texts []string) {
	for _, shard := range r.shards {
		texts = append(texts, shard.Text)
	}
	return texts
}

func treeID(c *Checkpoint) uint64 {
	_, id, _ := rekorapi.SplitV1(c.Origin)
	return id
}

func (r *readerV1) Prefix(ctx context.Context, c *Checkpoint, size uint64) (p Prefix, err error) {
	switch {
	case size > c.Size:
		return Prefix{}, c.errBeyond(size)
	case c.Size == 0:
		return c.evidentPrefix(0), nil
	case size == 0 || size == c.Size:
		_, err := r.Body(ctx, c, c.Size-1)
		return c.evidentPrefix(size), err
	}
	p.Size = size
	if p.Proof, err = r.consistencyProof(ctx, c, size, c.Size); err != nil {
		return Prefix{}, err
	}
	if p.Root, err = r.olderRoot(ctx, c, p); err != nil {
		return Prefix{}, err
	}
	if !c.StartsWith(p) {
		return Prefix{}, fault.Refuse("bad-proof", "%s serves a consistency proof from size %d that does not lead to its checkpoint of size %d", c.Origin, size, c.Size)
	}
	return p, nil
}

// olderRoot finds the root that p's proof starts from, unchecked. Without it a
// fork could be noticed, but not shown to anyone else.
func (r *readerV1) olderRoot(ctx context.Context, c *Checkpoint, p Prefix) ([]byte, error) {
	if bits.OnesCount64(p.Size) > 1 {
		err := proof.VerifyConsistency(rfc6962.DefaultHasher, p.Size, c.Size, p.Proof, nil, c.Root[:])
		mismatch, _ := errors.AsType[proof.RootMismatchError](err)
		return mismatch.CalculatedRoot, nil
	}
	// At a power of two the proof leaves that root out, but it lies on the first leaf's path.
	first, err := r.entryAt(ctx, c, 0)
	if err != nil {
		return nil, err
	}
	root, path := rfc6962.DefaultHasher.HashLeaf(first.GetCanonicalizedBody()), first.GetInclusionProof().GetHashes()
	for _, sibling := range path[:min(len(path), bits.TrailingZeros64(p.Size))] {
		root = rfc6962.DefaultHasher.HashChildren(root, sibling)
	}
	return root, nil
}

func (r *readerV1) consistencyProof(ctx context.Context, c *Checkpoint, from, to uint64) ([][]byte, error) {
	var reply struct {
		Hashes jsontext.Value `json:"hashes"`
	}
	if err := r.getJSON(ctx, fmt.Sprintf("/api/v1/log/proof?firstSize=%d&lastSize=%d&treeID=%d", from, to, treeID(c)), &reply); err != nil {
		return nil, err
	}
	malformed := fault.Refuse("bad-proof", "%s serves a consistency proof that is not a list of hashes", c.Origin)
	var texts []string
	if input.CountsOver(reply.Hashes, maxProofHashes) || input.JSON(reply.Hashes, &texts) != nil {
		return nil, malformed
	}
	hashes := make([][]byte, len(texts))
	for i, text := range texts {
		hash, err := hex.DecodeString(text)
		if hashes[i] = hash; err != nil || len(hash) != sha256.Size {
			return nil, malformed
		}
	}
	return hashes, nil
}

func (r *readerV1) Body(ctx context.Context, c *Checkpoint, leaf uint64) ([]byte, error) {
	if leaf >= c.Size {
		return nil, c.errBeyond(leaf)
	}
	entry, err := r.entryAt(ctx, c, leaf)
	if err != nil {
		return nil, err
	}
	if err := r.authenticate(ctx, c, leaf, entry); err != nil {
		return nil, err
	}
	return entry.GetCanonicalizedBody(), nil
}

func (r *readerV1) entryAt(ctx context.Context, c *Checkpoint, leaf uint64) (*Entry, error) {
	offset, err := r.offset(c)
	if err != nil {
		return nil, err
	}
	return r.entry(ctx, fmt.Sprintf("/api/v1/log/entries?logIndex=%d", offset+leaf))
}

// offset returns the server's index of c's first leaf. The server counts across the shards.
func (r *readerV1) offset(c *Checkpoint) (offset uint64, err error) {
	for _, shard := range r.shards {
		if shard.SameTree(c) {
			return offset, nil
		}
		offset += shard.Size
	}
	return 0, fault.Unfinished(missingError{fmt.Errorf("%s has no shard %s", web.Redact(r.base), c.Origin)})
}

func (r *readerV1) entry(ctx context.Context, path string) (*Entry, error) {
	var data jsontext.Value
	if err := r.getJSON(ctx, path, &data); err != nil {
		return nil, err
	}
	reply, err := rekorapi.ParseV1(data)
	if err != nil {
		return nil, fault.Unfinished(fmt.Errorf("the reply from %s: %w", web.Redact(r.base+path), err))
	}
	return reply.Entry, nil
}

// authenticate shows that entry is a leaf of c. The server proves inclusion
// only in its tree of the moment, so that tree is then tied to c.
func (r *readerV1) authenticate(ctx context.Context, c *Checkpoint, leaf uint64, entry *Entry) error {
	tree, err := provenTree(c, leaf, entry)
	if err != nil {
		return err
	}
	return r.tie(ctx, c, tree, leaf)
}

// provenTree returns the size and root of the tree in which entry's proof puts it at leaf.
func provenTree(c *Checkpoint, leaf uint64, entry *Entry) (Checkpoint, error) {
	p := entry.GetInclusionProof()
	root, err := proof.RootFromInclusionProof(rfc6962.DefaultHasher, leaf, uint64(max(0, p.GetTreeSize())),
		rfc6962.DefaultHasher.HashLeaf(entry.GetCanonicalizedBody()), p.GetHashes())
	if err != nil || !areHashes(p.GetHashes()...) {
		return Checkpoint{}, errWrongEntry(c, leaf)
	}
	return Checkpoint{Size: uint64(p.GetTreeSize()), Root: [sha256.Size]byte(root)}, nil
}

// tie shows that c and the [provenTree] of one of its leaves are of one history.
func (r *readerV1) tie(ctx context.Context, c *Checkpoint, tree Checkpoint, leaf uint64) (err error) {
	older, newer := c, &tree
	if older.Size > newer.Size {
		older, newer = newer, older
	}
	prefix := Prefix{Size: older.Size, Root: older.Root[:]}
	if older.Size < newer.Size {
		if prefix.Proof, err = r.consistencyProof(ctx, c, older.Size, newer.Size); err != nil {
			return err
		}
	}
	if !newer.StartsWith(prefix) {
		return errWrongEntry(c, leaf)
	}
	return nil
}

func errWrongEntry(c *Checkpoint, leaf uint64) error {
	return fault.Refuse("bad-proof", "%s serves an entry at leaf %d that is not the one in its checkpoint of size %d", c.Origin, leaf, c.Size)
}
