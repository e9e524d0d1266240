// Package testbundle signs and logs bundles in memory, for tests that need
// thousands of them or a log that lies. Its cryptography is real, and it shares
// no code with the packages that write and check entries.
package testbundle

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"sync"

	commonpb "github.com/sigstore/protobuf-specs/gen/pb-go/common/v1"
	rekorpb "github.com/sigstore/protobuf-specs/gen/pb-go/rekor/v1"
	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"
	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
)

var b64 = base64.StdEncoding.EncodeToString

// Digest returns a SHA-256 in hex that stands for some content.
func Digest(content string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(content))) }

// Release returns an unsigned release that has, for each name, the [Digest] of a content.
func Release(r manifest.Release, contents map[string]string) *manifest.Bundle {
	m := manifest.Manifest{Release: r, Measurements: map[string]manifest.Measurement{}}
	for name, content := range contents {
		m.Measurements[name] = manifest.Measurement{Algorithm: "sha256", Value: Digest(content)}
	}
	return Manifest(m)
}

// Manifest returns m as an unsigned bundle.
func Manifest(m manifest.Manifest) *manifest.Bundle {
	return &manifest.Bundle{PayloadType: manifest.ReleaseType, Payload: testkit.Must(m.Marshal())}
}

// Revocation returns an unsigned revocation of b.
func Revocation(b *manifest.Bundle, reason string) *manifest.Bundle {
	r := manifest.Revocation{Revokes: b.Digest(), Reason: reason}
	return &manifest.Bundle{PayloadType: manifest.RevocationType, Payload: testkit.Must(r.Marshal())}
}

// File returns b as a bundle file.
func File(b *manifest.Bundle) []byte { return testkit.Must(b.Marshal()) }

// A Key is a P-256 signer. Each of its signatures is another.
type Key struct{ *ecdsa.PrivateKey }

// NewKey generates a key.
func NewKey() Key { return Key{testkit.NewP256()} }

// PublicPEM returns the public key, as a trust policy takes it inline.
func (k Key) PublicPEM() string { return string(testkit.PublicPEM(k.PrivateKey)) }

// PrivatePEM returns the private key in PKCS#8.
func (k Key) PrivatePEM() string { return string(testkit.PrivatePEM(k.PrivateKey)) }

// Sign returns a copy of b with one more signature, entered in each of logs.
func (k Key) Sign(b *manifest.Bundle, logs ...*Log) *manifest.Bundle {
	message := fmt.Appendf(nil, "DSSEv1 %d %s %d %s", len(b.PayloadType), b.PayloadType, len(b.Payload), b.Payload)
	digest := sha256.Sum256(message)
	signature := &manifest.Signature{Bytes: testkit.Must(ecdsa.SignASN1(rand.Reader, k.PrivateKey, digest[:]))}
	for _, log := range logs {
		signature.Entries = append(signature.Entries, log.Append(HashedRekord(message, signature.Bytes, "publicKey", testkit.PublicDER(k.PrivateKey))))
	}
	return &manifest.Bundle{PayloadType: b.PayloadType, Payload: b.Payload, Signatures: append(slices.Clone(b.Signatures), signature)}
}

// HashedRekord returns the body of an entry of Rekor v2 for a signature of
// message. The verifier is a "publicKey" or an "x509Certificate", in DER.
func HashedRekord(message, signature []byte, verifier string, der []byte) []byte {
	digest := sha256.Sum256(message)
	return fmt.Appendf(nil, `{"apiVersion":"0.0.2","kind":"hashedrekord","spec":{"hashedRekordV002":{"data":{"algorithm":"SHA2_256","digest":%q},`+
		`"signature":{"content":%q,"verifier":{"keyDetails":"PKIX_ECDSA_P256_SHA_256",%q:{"rawBytes":%q}}}}}}`,
		b64(digest[:]), b64(signature), verifier, b64(der))
}

// A Log is a Rekor v2 log in memory. It is safe for concurrent use.
type Log struct {
	Origin string
	// Witnesses cosign each checkpoint.
	Witnesses []note.Signer

	key  ed25519.PrivateKey
	mu   sync.Mutex
	tree *testonly.Tree
}

// NewLog returns an empty log with a new key.
func NewLog(origin string) *Log {
	_, key, _ := ed25519.GenerateKey(nil)
	return &Log{Origin: origin, key: key, tree: testonly.New(rfc6962.DefaultHasher)}
}

// Renamed returns an empty log with l's key and another origin.
func (l *Log) Renamed(origin string) *Log {
	return &Log{Origin: origin, key: l.key, tree: testonly.New(rfc6962.DefaultHasher)}
}

func (l *Log) id() []byte {
	sum := sha256.Sum256(append([]byte(l.Origin+"\n\x01"), l.key.Public().(ed25519.PublicKey)...))
	return sum[:]
}

// Root returns a trusted root that lists l, as a trust policy takes it inline.
func (l *Log) Root() string { return l.RootValid(`"start":"2020-01-01T00:00:00Z"`) }

// RootValid is Root with the members of the key's validFor.
func (l *Log) RootValid(validFor string) string {
	return fmt.Sprintf(`{"mediaType":"application/vnd.dev.sigstore.trustedroot+json;version=0.1","tlogs":[{"baseUrl":%q,`+
		`"hashAlgorithm":"SHA2_256","publicKey":{"rawBytes":%q,"keyDetails":"PKIX_ED25519","validFor":{%s}},"logId":{"keyId":%q}}]}`,
		"https://"+l.Origin, b64(testkit.PublicDER(l.key)), validFor, b64(l.id()))
}

// Append logs any body at all, and returns its entry.
func (l *Log) Append(body []byte) *rekorpb.TransparencyLogEntry {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tree.AppendData(body)
	size, root := l.tree.Size(), l.tree.Hash()
	signer := testkit.Must(note.NewSigner(strings.Join([]string{"PRIVATE+KEY", l.Origin, fmt.Sprintf("%x", l.id()[:4]), b64(append([]byte{1}, l.key.Seed()...))}, "+")))
	checkpoint := testkit.Must(note.Sign(&note.Note{Text: fmt.Sprintf("%s\n%d\n%s\n", l.Origin, size, b64(root))}, append([]note.Signer{signer}, l.Witnesses...)...))
	return &rekorpb.TransparencyLogEntry{
		LogIndex:          int64(size - 1),
		LogId:             &commonpb.LogId{KeyId: l.id()},
		KindVersion:       &rekorpb.KindVersion{Kind: "hashedrekord", Version: "0.0.2"},
		CanonicalizedBody: body,
		InclusionProof: &rekorpb.InclusionProof{
			LogIndex: int64(size - 1), TreeSize: int64(size), RootHash: root, Hashes: testkit.Must(l.tree.InclusionProof(size-1, size)),
			Checkpoint: &rekorpb.Checkpoint{Envelope: string(checkpoint)},
		},
	}
}
