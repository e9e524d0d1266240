package audit

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/sigstore/cosign"
	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

var checkKnown = check{"known", "the known bundles' checkpoints are consistent with the latest"}

// knowledge is what the publishers own up to.
type knowledge struct {
	// payloads has each payload under every digest by which a log may record it.
	payloads map[string]knownPayload
	// signedBy has the publishers who signed each payload in a known bundle.
	signedBy map[string][]*verify.Publisher
	// files names the plain files that were signed, by their digests.
	files map[string]string
	// entries are those that a trusted log's checkpoint includes.
	entries []knownEntry
}

type knownPayload struct{ name, digest string }

type knownEntry struct {
	*trustroot.Proven
	name string
}

func (e knownEntry) checkpoint() signed { return signed{e.Checkpoint, e.Log} }

func readKnown(documents []Document, logs []*rekor.Log, publishers []*verify.Publisher) (*knowledge, error) {
	k := &knowledge{payloads: map[string]knownPayload{}, files: map[string]string{}, signedBy: map[string][]*verify.Publisher{}}
	for _, document := range documents {
		bundles, err := manifest.ParseBundles(document.Data)
		for _, b := range bundles {
			k.addEntries(k.addBundle(document.Name, b), b.Entries(), logs)
			k.noteSigners(b, publishers)
		}
		if err == nil {
			continue
		}
		messages, messageErr := cosign.ParseMessages(document.Data)
		if messageErr != nil && (bytes.Contains(document.Data, []byte(`"messageSignature"`)) || bytes.Contains(document.Data, []byte(`"base64Signature"`))) {
			err = messageErr
		}
		if len(messages) == 0 {
			return nil, fmt.Errorf("%s: %w", document.Name, err)
		}
		for _, m := range messages {
			name := "the file signed in " + cmp.Or(document.Name, "a bundle")
			k.files[digestText(m.Hash, m.Digest)] = name
			k.addEntries(name, m.Entries, logs)
		}
	}
	return k, nil
}

func (k *knowledge) addBundle(source string, b *manifest.Bundle) (name string) {
	name = cmp.Or(source, b.Digest())
	switch b.PayloadType {
	case manifest.ReleaseType:
		if m, err := manifest.Parse(b.Payload); err == nil {
			name = cmp.Or(m.Release.String(), name)
			if statement, err := intoto.OfRelease(m); err == nil {
				k.addPayload("the in-toto statement of "+name, &manifest.Bundle{PayloadType: manifest.StatementType, Payload: statement})
			}
		}
	case manifest.RevocationType:
		if r, err := manifest.ParseRevocation(b.Payload); err == nil {
			name = describeRevocation(r)
		}
	case manifest.IndexType:
		if x, err := manifest.ParseIndex(b.Payload); err == nil {
			name = describeIndex(x)
		}
	}
	k.addPayload(name, b)
	return name
}

func (k *knowledge) addPayload(name string, b *manifest.Bundle) {
	payload, message := knownPayload{name, b.Digest()}, pki.NewMessage(b.PayloadType, b.Payload)
	for _, hash := range []crypto.Hash{crypto.SHA256, crypto.SHA384, crypto.SHA512} {
		k.payloads[digestText(hash, message.Digest(hash))] = payload
	}
	plain := sha256.Sum256(b.Payload)
	k.payloads[digestText(crypto.SHA256, plain[:])] = payload
}

// addEntries passes over an entry that no trusted log vouches for, since it says nothing of those logs.
func (k *knowledge) addEntries(name string, entries []*rekor.Entry, logs []*rekor.Log) {
	for _, entry := range entries {
		if proven, _ := trustroot.Prove(logs, entry); proven != nil {
			k.entries = append(k.entries, knownEntry{proven, name})
		}
	}
}

// explain goes by the digest. An entry that is merely filed in a known bundle may be anyone's.
func (k *knowledge) explain(use *Use) {
	if use.Impostor {
		return
	}
	payload := k.payloads[use.Digest]
	if k.isAnothers(payload.digest, use.Signer) {
		payload = knownPayload{}
	}
	if use.Known, use.Payload = payload.name, payload.digest; use.Known == "" && use.Kind == kindHashed {
		use.Known = k.files[use.Digest]
	}
}

// admitTo ties the known checkpoints of t to its head. The largest may lie past what the log shows.
func (k *knowledge) admitTo(ctx context.Context, t *tree) []Step {
	var latest []signed
	for _, shard := range t.source.trees {
		latest = append(latest, shard.latest)
	}
	admitted := map[rekor.Checkpoint]bool{}
	for _, e := range k.entries {
		var err error
		if tree := (rekor.Checkpoint{Size: e.Checkpoint.Size, Root: e.Checkpoint.Root}); t.latest.sameTree(e.checkpoint()) && !admitted[tree] {
			admitted[tree], err = true, t.admit(ctx, e.Checkpoint)
		} else if gone, other, found := missingShard([]signed{e.checkpoint()}, latest); found && other.sameTree(t.latest) {
			err = t.accuse(rollback(gone.Checkpoint, other.Checkpoint))
		}
		if err != nil {
			return []Step{checkKnown.stop(fmt.Errorf("by the checkpoint of %s: %w", e.name, err))}
		}
	}
	if len(admitted) == 0 {
		return nil
	}
	return []Step{checkKnown.pass("compared %s", printable.Count(len(admitted), "checkpoint"))}
}

// checkMet returns an error if a finished scan lacks a known entry of the watched signers.
func (sc *scanner) checkMet() error {
	for _, e := range sc.known.entries {
		if !sc.latest.sameTree(e.checkpoint()) || e.Leaf < sc.scan.First || !sc.matches(e.Entry.GetCanonicalizedBody()) {
			continue
		}
		index := sc.offset + e.Leaf
		at, met := slices.BinarySearchFunc(sc.scan.Uses, index, func(u Use, index uint64) int { return cmp.Compare(u.Index, index) })
		if mayBeUnlisted := at >= maxListed/2; !met && !mayBeUnlisted {
			return fmt.Errorf("the scan did not meet the entry of %s at index %d, so it may have missed others; read the log again with --rescan", e.name, index)
		}
	}
	return nil
}

func digestText(hash crypto.Hash, digest []byte) string {
	return fmt.Sprintf("sha%d:%s", 8*hash.Size(), hex.EncodeToString(digest))
}
