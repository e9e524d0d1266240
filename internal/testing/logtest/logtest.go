// Package logtest makes transparency logs that real servers will not be: ones that
// fork, shrink or damage their tiles, and ones of a million entries. Their
// signatures and hashes are real.
package logtest

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"github.com/transparency-dev/tessera/api/layout"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/rekor"
)

// A Log is one tree, which it publishes as tiles in Dir after each change.
type Log struct {
	Dir, Origin string
	Trusted     *rekor.Log
	// Witnesses cosign each checkpoint from now on.
	Witnesses []note.Signer
	// Filler gives the body of each entry that Grow adds. It must not change afterwards.
	Filler func(index int64) []byte

	t      testing.TB
	key    crypto.Signer
	size   int64
	hashes []tlog.Hash
	bodies map[int64][]byte // of the entries that are no filler
}

// New returns an empty log in the manner of Rekor v2.
func New(t testing.TB) *Log {
	t.Helper()
	public, key, err := ed25519.GenerateKey(nil)
	testkit.Check(t, err)
	origin := fmt.Sprintf("log-%x.test", public[:4])
	return newLog(t, origin, origin, key, append([]byte(origin+"\n\x01"), public...))
}

// NewV1 returns an empty log in the manner of Rekor v1, for [ServeV1].
func NewV1(t testing.TB) *Log {
	t.Helper()
	key := testkit.NewP256()
	return newLog(t, "v1.test", "v1.test - 1", key, testkit.PublicDER(key))
}

func newLog(t testing.TB, host, origin string, key crypto.Signer, idText []byte) *Log {
	t.Helper()
	id := sha256.Sum256(idText)
	l := &Log{
		Dir: t.TempDir(), Origin: origin, t: t, key: key, bodies: map[int64][]byte{},
		Trusted: &rekor.Log{URL: "https://" + host, ID: id[:], Key: key.Public(), ValidFrom: time.Unix(0, 0)},
		Filler:  func(index int64) []byte { return fmt.Appendf(nil, "entry %d", index) },
	}
	l.publish(0)
	return l
}

// Cut returns a log with the same key and origin that has only l's first entries.
// As it is, that is a rollback; with other entries added, a fork.
func (l *Log) Cut(size int64) *Log {
	cut := *l
	cut.Dir, cut.size, cut.hashes = l.t.TempDir(), size, slices.Clone(l.hashes[:tlog.StoredHashCount(size)])
	cut.bodies = maps.Clone(l.bodies)
	maps.DeleteFunc(cut.bodies, func(index int64, _ []byte) bool { return index >= size })
	cut.publish(0)
	return &cut
}

// Shard returns an empty Rekor v1 tree with l's key and the given number.
func (l *Log) Shard(tree int) *Log {
	shard := l.Cut(0)
	shard.Origin = fmt.Sprintf("%s - %d", l.Trusted.Name(), tree)
	shard.publish(0)
	return shard
}

// Size returns the number of entries.
func (l *Log) Size() int64 { return l.size }

// Grow adds filler up to a size.
func (l *Log) Grow(size int64) *Log {
	from := l.size
	for l.size < size {
		l.hash(l.Filler(l.size))
	}
	l.publish(from)
	return l
}

// Add adds entries.
func (l *Log) Add(bodies ...[]byte) *Log {
	from := l.size
	for _, body := range bodies {
		l.bodies[l.size] = body
		l.hash(body)
	}
	l.publish(from)
	return l
}

func (l *Log) hash(body []byte) {
	more := testkit.Must(tlog.StoredHashes(l.size, body, l))
	l.hashes, l.size = append(l.hashes, more...), l.size+1
}

// Body returns an entry.
func (l *Log) Body(index int64) []byte {
	if body, ok := l.bodies[index]; ok {
		return body
	}
	return l.Filler(index)
}

// ReadHashes implements tlog.HashReader.
func (l *Log) ReadHashes(indexes []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(indexes))
	for i, index := range indexes {
		hashes[i] = l.hashes[index]
	}
	return hashes, nil
}

func (l *Log) root(size int64) []byte {
	root := testkit.Must(tlog.TreeHash(size, l))
	return root[:]
}

// Checkpoint signs the tree as it was at a size.
func (l *Log) Checkpoint(size int64) string {
	text := fmt.Sprintf("%s\n%d\n%s\n", l.Origin, size, base64.StdEncoding.EncodeToString(l.root(size)))
	return string(testkit.Must(note.Sign(&note.Note{Text: text}, append([]note.Signer{noteSigner{l}}, l.Witnesses...)...)))
}

type noteSigner struct{ *Log }

func (s noteSigner) Name() string    { return s.Trusted.Name() }
func (s noteSigner) KeyHash() uint32 { return binary.BigEndian.Uint32(s.Trusted.ID) }

func (s noteSigner) Sign(message []byte) ([]byte, error) {
	if key, ok := s.key.(ed25519.PrivateKey); ok {
		return ed25519.Sign(key, message), nil
	}
	digest := sha256.Sum256(message)
	return s.key.Sign(rand.Reader, digest[:], crypto.SHA256)
}

func (l *Log) publish(from int64) {
	for _, tile := range tlog.NewTiles(layout.TileHeight, from, l.size) {
		data := testkit.Must(tlog.ReadTileData(tile, l))
		width := uint8(tile.W % layout.TileWidth)
		l.Write(layout.TilePath(uint64(tile.L), uint64(tile.N), width), data)
		if tile.L > 0 {
			continue
		}
		var entries []byte
		for i := range int64(tile.W) {
			body := l.Body(tile.N*layout.TileWidth + i)
			entries = append(binary.BigEndian.AppendUint16(entries, uint16(len(body))), body...)
		}
		l.Write(layout.EntriesPath(uint64(tile.N), width), entries)
	}
	l.Write(layout.CheckpointPath, []byte(l.Checkpoint(l.size)))
}

// Write replaces a published file, such as "checkpoint".
func (l *Log) Write(name string, data []byte) {
	path := filepath.Join(l.Dir, filepath.FromSlash(name))
	testkit.Check(l.t, os.MkdirAll(filepath.Dir(path), 0o755))
	testkit.Check(l.t, os.WriteFile(path, data, 0o644))
}

// TrustedRoot returns the text of a trusted root that lists the log.
func (l *Log) TrustedRoot() string {
	return string(testkit.Must(trustroot.ForLog(l.Trusted)))
}

// Entry returns an entry with its proof of inclusion in the tree as it is now.
func (l *Log) Entry(index int64) *rekor.Entry {
	path := testkit.Must(tlog.ProveRecord(l.size, index, l))
	proof := &rekorpb.InclusionProof{
		LogIndex: index, TreeSize: l.size, RootHash: l.root(l.size), Checkpoint: &rekorpb.Checkpoint{Envelope: l.Checkpoint(l.size)},
	}
	for _, hash := range path {
		proof.Hashes = append(proof.Hashes, hash[:])
	}
	return &rekor.Entry{
		LogIndex: index, LogId: &commonpb.LogId{KeyId: l.Trusted.ID}, CanonicalizedBody: l.Body(index), InclusionProof: proof,
		KindVersion: &rekorpb.KindVersion{Kind: "hashedrekord", Version: "0.0.2"},
	}
}
