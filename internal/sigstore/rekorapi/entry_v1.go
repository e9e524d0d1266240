package rekorapi

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/go-openapi/swag/conv"
	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"github.com/sigstore/rekor/pkg/generated/models"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/rvctl/rvctl/internal/input"
)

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
	var body []byte
	wire := models.LogEntryAnon{Body: &body}
	if err := input.JSON(data, &wire); err != nil {
		return nil, err
	}
	if len(body) == 0 {
		return nil, errNotOneEntry
	}
	entry, err := convert(wire, body)
	return &EntryV1{Entry: entry, Attestation: conv.Value(wire.Attestation).Data}, err
}

var errNotOneEntry = errors.New("should hold exactly one Rekor v1 entry, with its body")

// convert stands in for Rekor's package tle, which panics on an entry that
// lacks a member, as an untrusted one may.
func convert(wire models.LogEntryAnon, body []byte) (entry *rekorpb.TransparencyLogEntry, err error) {
	unhex := func(member string, text *string) []byte {
		data, notHex := hex.DecodeString(conv.Value(text))
		if notHex != nil {
			err = cmp.Or(err, fmt.Errorf("%s: %w", member, notHex))
		}
		return data
	}
	var label struct {
		Kind       string `json:"kind"`
		APIVersion string `json:"apiVersion"`
	}
	_ = input.JSON(body, &label) // verification reads the body itself
	entry = &rekorpb.TransparencyLogEntry{
		LogIndex:          conv.Value(wire.LogIndex),
		LogId:             &commonpb.LogId{KeyId: unhex("logID", wire.LogID)},
		KindVersion:       &rekorpb.KindVersion{Kind: label.Kind, Version: label.APIVersion},
		IntegratedTime:    conv.Value(wire.IntegratedTime),
		CanonicalizedBody: body,
	}
	if promise := conv.Value(wire.Verification).SignedEntryTimestamp; len(promise) > 0 {
		entry.InclusionPromise = &rekorpb.InclusionPromise{SignedEntryTimestamp: promise}
	}
	if p := conv.Value(wire.Verification).InclusionProof; p != nil {
		entry.InclusionProof = &rekorpb.InclusionProof{
			LogIndex: conv.Value(p.LogIndex), RootHash: unhex("rootHash", p.RootHash), TreeSize: conv.Value(p.TreeSize),
			Checkpoint: &rekorpb.Checkpoint{Envelope: conv.Value(p.Checkpoint)},
		}
		for _, hash := range p.Hashes {
			entry.InclusionProof.Hashes = append(entry.InclusionProof.Hashes, unhex("hashes", &hash))
		}
	}
	return entry, err
}

// ModelV1 returns entry as Rekor's own code takes it.
func ModelV1(entry *rekorpb.TransparencyLogEntry) *models.LogEntryAnon {
	wire := &models.LogEntryAnon{
		Body:           entry.GetCanonicalizedBody(),
		IntegratedTime: new(entry.GetIntegratedTime()),
		LogID:          new(hex.EncodeToString(entry.GetLogId().GetKeyId())),
		LogIndex:       new(entry.GetLogIndex()),
		Verification:   &models.LogEntryAnonVerification{SignedEntryTimestamp: entry.GetInclusionPromise().GetSignedEntryTimestamp()},
	}
	if p := entry.GetInclusionProof(); p != nil {
		proof := &models.InclusionProof{
			LogIndex: &p.LogIndex, RootHash: new(hex.EncodeToString(p.GetRootHash())), TreeSize: &p.TreeSize,
			Checkpoint: new(p.GetCheckpoint().GetEnvelope()),
		}
		for _, hash := range p.GetHashes() {
			proof.Hashes = append(proof.Hashes, hex.EncodeToString(hash))
		}
		wire.Verification.InclusionProof = proof
	}
	return wire
}

// MarshalV1 returns entry in the form of the server's reply, {uuid: entry}.
func MarshalV1(entry *rekorpb.TransparencyLogEntry) ([]byte, error) {
	return json.Marshal(models.LogEntry{uuid(entry): *ModelV1(entry)})
}

// uuid returns the entry's name on the server: the tree's ID, then the leaf hash.
func uuid(entry *rekorpb.TransparencyLogEntry) string {
	leaf := hex.EncodeToString(rfc6962.DefaultHasher.HashLeaf(entry.GetCanonicalizedBody()))
	if _, tree, ok := SplitV1(OriginOf(entry)); ok {
		return fmt.Sprintf("%016x%s", tree, leaf)
	}
	return leaf
}
