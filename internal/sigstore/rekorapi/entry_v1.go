package rekorapi

import (
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/rvctl/rvctl/internal/input"
)

type wireEntry struct {
	Attestation struct {
		Data []byte `json:"data"`
	} `json:"attestation,omitzero"`
	Body           []byte   `json:"body"`
	IntegratedTime int64    `json:"integratedTime"`
	LogID          hexBytes `json:"logID"`
	LogIndex       int64    `json:"logIndex"`
	Verification   struct {
		InclusionProof       *wireProof `json:"inclusionProof,omitzero"`
		SignedEntryTimestamp []byte     `json:"signedEntryTimestamp,omitempty"`
	} `json:"verification"`
}

type wireProof struct {
	Checkpoint string     `json:"checkpoint"`
	Hashes     []hexBytes `json:"hashes"`
	LogIndex   int64      `json:"logIndex"`
	RootHash   hexBytes   `json:"rootHash"`
	TreeSize   int64      `json:"treeSize"`
}

type hexBytes []byte

func (h hexBytes) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// An EntryV1 is one entry as the server gives it.
type EntryV1 struct {
	Entry *rekorpb.TransparencyLogEntry
	// Attestation is the payload, for the kinds of entry whose payload the server keeps.
	Attestation []byte
}

// ParseV1 reads the server's {uuid: entry}, or the entry alone.
func ParseV1(data []byte) (*EntryV1, error) {
	const maxMembers = 16
	if input.CountsOver(data, maxMembers) {
		return nil, errNotOneEntry
	}
	var members map[string]jsontext.Value
	if err := input.JSON(data, &members); err != nil {
		return nil, err
	}
	if members["body"] == nil {
		if len(members) != 1 {
			return nil, errNotOneEntry
		}
		for _, only := range members {
			data = only
		}
	}
	var wire wireEntry
	if err := input.JSON(data, &wire); err != nil {
		return nil, err
	}
	if len(wire.Body) == 0 {
		return nil, errNotOneEntry
	}
	return &EntryV1{Entry: wire.proto(), Attestation: wire.Attestation.Data}, nil
}

var errNotOneEntry = errors.New("should hold exactly one Rekor v1 entry, with its body")

func (w *wireEntry) proto() *rekorpb.TransparencyLogEntry {
	var header struct {
		Kind       string `json:"kind"`
		APIVersion string `json:"apiVersion"`
	}
	_ = input.JSON(w.Body, &header) // a label only; verification reads the body itself
	entry := &rekorpb.TransparencyLogEntry{
		LogIndex:          w.LogIndex,
		LogId:             &commonpb.LogId{KeyId: w.LogID},
		KindVersion:       &rekorpb.KindVersion{Kind: header.Kind, Version: header.APIVersion},
		IntegratedTime:    w.IntegratedTime,
		CanonicalizedBody: w.Body,
	}
	if promise := w.Verification.SignedEntryTimestamp; len(promise) > 0 {
		entry.InclusionPromise = &rekorpb.InclusionPromise{SignedEntryTimestamp: promise}
	}
	if p := w.Verification.InclusionProof; p != nil {
		entry.InclusionProof = &rekorpb.InclusionProof{
			LogIndex: p.LogIndex, RootHash: p.RootHash, TreeSize: p.TreeSize,
			Checkpoint: &rekorpb.Checkpoint{Envelope: p.Checkpoint},
		}
		for _, hash := range p.Hashes {
			entry.InclusionProof.Hashes = append(entry.InclusionProof.Hashes, hash)
		}
	}
	return entry
}

// MarshalV1 returns entry in the form of the server's reply, {uuid: entry}.
func MarshalV1(entry *rekorpb.TransparencyLogEntry) ([]byte, error) {
	wire := wireEntry{
		Body:           entry.GetCanonicalizedBody(),
		IntegratedTime: entry.GetIntegratedTime(),
		LogID:          entry.GetLogId().GetKeyId(),
		LogIndex:       entry.GetLogIndex(),
	}
	wire.Verification.SignedEntryTimestamp = entry.GetInclusionPromise().GetSignedEntryTimestamp()
	if p := entry.GetInclusionProof(); p != nil {
		proof := &wireProof{Checkpoint: p.GetCheckpoint().GetEnvelope(), LogIndex: p.GetLogIndex(), RootHash: p.GetRootHash(), TreeSize: p.GetTreeSize()}
		for _, hash := range p.GetHashes() {
			proof.Hashes = append(proof.Hashes, hash)
		}
		wire.Verification.InclusionProof = proof
	}
	return json.Marshal(map[string]wireEntry{uuid(entry): wire})
}

// uuid returns the entry's name on the server: the tree's ID, then the leaf hash.
func uuid(entry *rekorpb.TransparencyLogEntry) string {
	leaf := hex.EncodeToString(rfc6962.DefaultHasher.HashLeaf(entry.GetCanonicalizedBody()))
	if _, tree, ok := SplitV1(OriginOf(entry)); ok {
		return fmt.Sprintf("%016x%s", tree, leaf)
	}
	return leaf
}
