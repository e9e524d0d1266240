package rekor

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"
	"net/mail"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/go-openapi/strfmt"
	"github.com/sigstore/rekor/pkg/generated/models"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
)

const (
	maxShards      = 256
	maxProofHashes = 128
	// A search is a POST, which package web waits for as long as for an upload.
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
		return nil, fault.Unfinished(fmt.Errorf("%s serves neither /checkpoint nor /api/v1/log; "+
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

// entryAt fetches a leaf by the server's index, which counts across the shards.
func (r *readerV1) entryAt(ctx context.Context, c *Checkpoint, leaf uint64) (*Entry, error) {
	for _, shard := range r.shards {
		if shard.SameTree(c) {
			return r.entry(ctx, fmt.Sprintf("/api/v1/log/entries?logIndex=%d", leaf))
		}
		leaf += shard.Size
	}
	return nil, fault.Unfinished(missingError{fmt.Errorf("%s has no shard %s", web.Redact(r.base), c.Origin)})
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
func (r *readerV1) authenticate(ctx context.Context, c *Checkpoint, leaf uint64, entry *Entry) (err error) {
	p := entry.GetInclusionProof()
	wrong := fault.Refuse("bad-proof", "%s serves an entry at leaf %d that is not the one in its checkpoint of size %d", c.Origin, leaf, c.Size)
	root, err := proof.RootFromInclusionProof(rfc6962.DefaultHasher, leaf, uint64(max(0, p.GetTreeSize())),
		rfc6962.DefaultHasher.HashLeaf(entry.GetCanonicalizedBody()), p.GetHashes())
	if err != nil || !areHashes(p.GetHashes()...) {
		return wrong
	}
	older, newer := c, &Checkpoint{Size: uint64(p.GetTreeSize()), Root: [sha256.Size]byte(root)}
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
		return wrong
	}
	return nil
}

func (r *readerV1) Find(ctx context.Context, c *Checkpoint, q Query, found func([]Leaf, uint64) error) error {
	queries, err := indexQueries(q)
	if err != nil {
		return err
	}
	var leaves []Leaf
	for _, query := range queries {
		entries, err := r.search(ctx, query)
		if err != nil {
			return err
		}
		for _, entry := range entries {
			p := entry.GetInclusionProof()
			shard, err := parseCheckpoint(p.GetCheckpoint().GetEnvelope())
			if err != nil {
				return err
			}
			leaf := uint64(p.GetLogIndex())
			if !shard.SameTree(c) || leaf >= c.Size || !q.takes(leaf, entry.GetCanonicalizedBody()) {
				continue
			}
			if err := r.authenticate(ctx, c, leaf, entry); err != nil {
				return err
			}
			leaves = append(leaves, Leaf{leaf, entry.GetCanonicalizedBody()})
		}
	}
	slices.SortFunc(leaves, func(a, b Leaf) int { return cmp.Compare(a.Index, b.Index) })
	return found(slices.CompactFunc(leaves, func(a, b Leaf) bool { return a.Index == b.Index }), c.Size)
}

// search returns the entries that the index has for a query, in all shards.
func (r *readerV1) search(ctx context.Context, q models.SearchIndex) ([]*Entry, error) {
	query, err := q.MarshalBinary()
	if err != nil {
		return nil, err
	}
	if entries, ok := r.hits[string(query)]; ok {
		return entries, nil
	}
	r.trace("POST " + web.Redact(r.base) + "/api/v1/index/retrieve")
	searching, stop := context.WithTimeout(ctx, searchPatience)
	defer stop()
	uuids, err := rekorapi.SearchV1(searching, r.base, query)
	if err != nil {
		return nil, fmt.Errorf("searching the index: %w", err)
	}
	entries := make([]*Entry, len(uuids))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(scanWorkers)
	for i, uuid := range uuids {
		group.Go(func() (err error) {
			entries[i], err = r.entry(ctx, "/api/v1/log/entries/"+uuid)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	r.hits[string(query)] = entries
	return entries, nil
}

// indexQueries asks for each key twice. Rekor files dsse and intoto entries
// under "sha256:" and the hash of the key's PEM, but its search by key looks for
// that hash without the prefix, and so finds only the other kinds.
func indexQueries(q Query) (queries []models.SearchIndex, err error) {
	for _, key := range q.Keys {
		text, err := pki.PublicPEM(key)
		if err != nil {
			return nil, err
		}
		queries = append(queries, models.SearchIndex{Hash: fmt.Sprintf("sha256:%x", sha256.Sum256(text))},
			models.SearchIndex{PublicKey: &models.SearchIndexPublicKey{Format: new("x509"), Content: text}})
	}
	for _, subject := range q.Subjects {
		if address, err := mail.ParseAddress(subject); err == nil && address.Address == subject {
			queries = append(queries, models.SearchIndex{Email: strfmt.Email(subject)}) // older servers know no other kind of subject
		} else {
			queries = append(queries, models.SearchIndex{Subject: subject})
		}
	}
	return queries, nil
}
