package cosign

import (
	"crypto"

	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/rekor"
)

// A Message is what the bundle of a signed file claims, as `cosign sign-blob` writes it. Nothing in it is verified.
type Message struct {
	Hash    crypto.Hash
	Digest  []byte
	Entries []*rekor.Entry
}

var messageHashes = map[commonpb.HashAlgorithm]crypto.Hash{
	commonpb.HashAlgorithm_SHA2_256: crypto.SHA256,
	commonpb.HashAlgorithm_SHA2_384: crypto.SHA384,
	commonpb.HashAlgorithm_SHA2_512: crypto.SHA512,
}

// ParseMessages reads one bundle, or one to a line. It passes over those that give no SHA-2 digest of a file.
func ParseMessages(data []byte) (messages []Message, err error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	bundles, err := parseAll(text)
	for _, b := range bundles {
		digest := b.entity.GetMessageSignature().GetMessageDigest()
		if hash, ok := messageHashes[digest.GetAlgorithm()]; ok {
			messages = append(messages, Message{hash, digest.GetDigest(), b.entries})
		}
	}
	return messages, err
}
