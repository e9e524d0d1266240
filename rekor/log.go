package rekor

import (
	"bytes"
	"context"
	"crypto"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/url"
	"strings"
	"time"

	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	rekornote "github.com/sigstore/rekor-tiles/v2/pkg/note"
	rekorverify "github.com/sigstore/rekor/pkg/verify"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
)

// An Entry is a log's record of a signature, with the proof that it is in the log.
type Entry = rekorpb.TransparencyLogEntry

// A Log is a transparency log that the caller trusts.
type Log struct {
	// URL is the baseUrl in the trusted root. It is never contacted from here.
	URL string
	ID  []byte
	Key crypto.PublicKey
	// ValidUntil is zero while the key is in use.
	ValidFrom, ValidUntil time.Time
}

// Name returns the log's host name.
func (l *Log) Name() string {
	if u, err := url.Parse(l.URL); err == nil && u.Hostname() != "" {
		return u.Hostname()
	}
	return l.URL
}

// ValidAt reports whether the log's key was in use at t.
func (l *Log) ValidAt(t time.Time) bool {
	return !t.Before(l.ValidFrom) && (l.ValidUntil.IsZero() || !t.After(l.ValidUntil))
}

// Claims reports whether entry says that it is from l. An entry rebuilt from
// tiles has only the start of the ID, which is as good: the key decides.
func (l *Log) Claims(entry *Entry) bool {
	id := entry.GetLogId().GetKeyId()
	return bytes.Equal(id, l.ID) || len(id) == 4 && bytes.HasPrefix(l.ID, id)
}

// An Inclusion is what [Log.Prove] has shown about an entry.
type Inclusion struct {
	Log        *Log
	Checkpoint *Checkpoint
	// Leaf is the entry's place in the checkpoint's tree.
	Leaf uint64
	// Index is the entry's number in the log. On a sharded Rekor v1 it counts
	// across the shards, and so differs from Leaf.
	Index uint64
	// Time is when Rekor v1 says, under its signature, that it took the entry.
	// It is zero for other logs, which keep no time.
	Time time.Time
}

// Prove checks that a checkpoint signed by l includes entry.
func (l *Log) Prove(entry *Entry) (*Inclusion, error) {
	if entry.GetInclusionProof() == nil {
		return nil, errMissingProof(entry)
	}
	checkpoint, err := l.OpenCheckpoint(entry.GetInclusionProof().GetCheckpoint().GetEnvelope())
	if err != nil {
		return nil, err
	}
	if err := checkpoint.includes(entry); err != nil {
		return nil, err
	}
	leaf := uint64(entry.GetInclusionProof().GetLogIndex())
	inclusion := &Inclusion{Log: l, Checkpoint: checkpoint, Leaf: leaf, Index: leaf}

	// Only the signed entry timestamp vouches for an index across shards, and for a time.
	switch {
	case len(entry.GetInclusionPromise().GetSignedEntryTimestamp()) > 0:
		if err := l.checkEntryTimestamp(entry); err != nil {
			return nil, err
		}
		inclusion.Index, inclusion.Time = uint64(entry.GetLogIndex()), time.Unix(entry.GetIntegratedTime(), 0).UTC()
	case checkpoint.Version() == 2 && entry.GetLogIndex() != entry.GetInclusionProof().GetLogIndex():
		return nil, fault.Refuse("bad-proof", "the entry claims index %d in %s, but its inclusion proof is for index %d",
			entry.GetLogIndex(), checkpoint.Origin, leaf)
	}
	return inclusion, nil
}

// checkProof checks entry's inclusion proof against the checkpoint that came
// with it, and not that checkpoint's signature. It catches a broken server, not
// a lying one, and is for a publisher who does not have the log's key.
func checkProof(entry *Entry) error {
	if entry.GetInclusionProof() == nil {
		return errMissingProof(entry)
	}
	checkpoint, err := parseCheckpoint(entry.GetInclusionProof().GetCheckpoint().GetEnvelope())
	if err != nil {
		return err
	}
	return checkpoint.includes(entry)
}

func errMissingProof(entry *Entry) error {
	return fault.Refuse("missing-proof", "log entry %d has no inclusion proof, so nothing shows that it is in the log", entry.GetLogIndex())
}

func (c *Checkpoint) includes(entry *Entry) error {
	p := entry.GetInclusionProof()
	if p.GetLogIndex() < 0 || uint64(p.GetTreeSize()) != c.Size || !bytes.Equal(p.GetRootHash(), c.Root[:]) {
		return fault.Refuse("bad-proof", "the inclusion proof of entry %d is for another tree than its checkpoint from %s", entry.GetLogIndex(), c.Origin)
	}
	leaf := rfc6962.DefaultHasher.HashLeaf(entry.GetCanonicalizedBody())
	if proof.VerifyInclusion(rfc6962.DefaultHasher, uint64(p.GetLogIndex()), c.Size, leaf, p.GetHashes(), c.Root[:]) != nil {
		return fault.Refuse("bad-proof", "the inclusion proof of entry %d does not lead to the checkpoint from %s; the entry or the proof was altered",
			entry.GetLogIndex(), c.Origin)
	}
	return nil
}

func (l *Log) checkEntryTimestamp(entry *Entry) error {
	verifier, err := signature.LoadVerifier(l.Key, crypto.SHA256)
	if err != nil {
		return fmt.Errorf("the key of the log %s: %w", l.Name(), err)
	}
	signed := rekorapi.ModelV1(entry)
	signed.LogID = new(hex.EncodeToString(l.ID)) // the entry may have only its start
	if rekorverify.VerifySignedEntryTimestamp(context.Background(), signed, verifier) != nil {
		return fault.Refuse("bad-entry-timestamp", "the signed entry timestamp of entry %d is not from %s; its time or index was altered",
			entry.GetLogIndex(), l.Name())
	}
	return nil
}

// noteVerifier returns the verifier of l's checkpoints with the given origin.
func (l *Log) noteVerifier(origin string) (note.Verifier, error) {
	// Rekor v1 names itself as its operator likes, and has one origin for each shard.
	if host, _, isV1 := rekorapi.SplitV1(origin); isV1 && len(l.ID) >= 4 {
		key, err := signature.LoadVerifier(l.Key, crypto.SHA256)
		if err != nil {
			return nil, err
		}
		verifier, err := rekornote.NewNoteVerifier(host, key)
		return v1Verifier{verifier, binary.BigEndian.Uint32(l.ID)}, err
	}
	if _, withPath, _ := strings.Cut(strings.TrimRight(l.URL, "/"), "://"); origin != l.Name() && origin != withPath {
		return nil, fmt.Errorf("the trusted root knows this key as that of %s", l.Name())
	}
	key, err := signature.LoadDefaultVerifier(l.Key)
	if err != nil {
		return nil, err
	}
	return rekornote.NewNoteVerifier(origin, key)
}

// v1Verifier marks its signatures with the log's ID, whatever the type of key.
type v1Verifier struct {
	note.Verifier
	hash uint32
}

func (v v1Verifier) KeyHash() uint32 { return v.hash }
