package rekor

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"strings"

	formats "github.com/transparency-dev/formats/log"
	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
)

const maxCheckpointSize = 1 << 20

// A Checkpoint is a log's signed statement of its size and root hash:
//
//	log.example.com
//	7
//	p8JtjcOpsHbT3fsJt4wMKrD5N6xZG8NV5VKlmJla5+4=
//
//	— log.example.com imuzAlyCrqMN…
type Checkpoint struct {
	// Origin names the tree. Each shard of a log has its own.
	Origin string
	Size   uint64
	Root   [sha256.Size]byte
	// Text is the whole checkpoint with its signatures, as it came.
	Text string
}

// Version returns 1 for a checkpoint of Rekor v1, and 2 for one of a tiled log.
func (c *Checkpoint) Version() int {
	if _, _, isV1 := rekorapi.SplitV1(c.Origin); isV1 {
		return 1
	}
	return 2
}

// OpenCheckpoint returns the checkpoint in text, if l signed it.
func (l *Log) OpenCheckpoint(text string) (*Checkpoint, error) {
	checkpoint, err := parseCheckpoint(text)
	if err != nil {
		return nil, err
	}
	verifier, err := l.noteVerifier(checkpoint.Origin)
	if err != nil {
		return nil, fault.Refuse("bad-checkpoint", "the checkpoint is from %.120q, but %v", checkpoint.Origin, err)
	}
	_, err = note.Open([]byte(text), note.VerifierList(verifier))
	if _, unverified := errors.AsType[*note.UnverifiedNoteError](err); unverified {
		return nil, fault.Refuse("unsigned-checkpoint", "the checkpoint bears no signature by the trusted key of %s", l.Name())
	} else if err != nil {
		return nil, fault.Refuse("bad-checkpoint", "the checkpoint's signature by %s does not verify; the checkpoint was altered", l.Name())
	}
	return checkpoint, nil
}

// parseCheckpoint reads a checkpoint and checks no signature.
func parseCheckpoint(text string) (*Checkpoint, error) {
	body, signatures, _ := strings.Cut(text, "\n\n")
	if strings.TrimSpace(signatures) == "" {
		return nil, fault.Refuse("unsigned-checkpoint", "the checkpoint is missing or bears no signature")
	}
	var parsed formats.Checkpoint
	if _, err := parsed.Unmarshal([]byte(body + "\n")); err != nil || len(parsed.Hash) != sha256.Size || len(text) > maxCheckpointSize {
		return nil, fault.Refuse("bad-checkpoint", "the checkpoint is not an origin, a size and a root hash; it was altered")
	}
	return &Checkpoint{Origin: parsed.Origin, Size: parsed.Size, Root: [sha256.Size]byte(parsed.Hash), Text: text}, nil
}

// keyHint returns the start of the log's ID, with which its signature starts.
func (c *Checkpoint) keyHint() []byte {
	_, err := note.Open([]byte(c.Text), note.VerifierList())
	if unverified, ok := errors.AsType[*note.UnverifiedNoteError](err); ok {
		for _, signature := range unverified.Note.UnverifiedSigs {
			if signature.Name == c.Origin {
				return binary.BigEndian.AppendUint32(nil, signature.Hash)
			}
		}
	}
	return nil
}
