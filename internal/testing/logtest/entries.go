package logtest

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"

	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/rvctl/rvctl/rekor"
)

// HashedRekord returns the body of an entry of Rekor v2 for a signature of
// message. The verifier is a "publicKey" or an "x509Certificate", in DER.
func HashedRekord(message, signature []byte, verifier string, der []byte) []byte {
	digest, text := sha256.Sum256(message), base64.StdEncoding.EncodeToString
	return fmt.Appendf(nil, `{"apiVersion":"0.0.2","kind":"hashedrekord","spec":{"hashedRekordV002":{"data":{"algorithm":"SHA2_256","digest":%q},`+
		`"signature":{"content":%q,"verifier":{"keyDetails":"PKIX_ECDSA_P256_SHA_256",%q:{"rawBytes":%q}}}}}}`,
		text(digest[:]), text(signature), verifier, text(der))
}

// Entry returns an entry with its proof of inclusion in the tree as it is now.
func (l *Log) Entry(index int64) *rekor.Entry {
	path, err := tlog.ProveRecord(l.size, index, l)
	check(l.t, err)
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
