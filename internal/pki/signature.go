package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	_ "crypto/sha256" // registers the hash
	_ "crypto/sha512" // registers the hashes
	"errors"
	"fmt"

	"github.com/secure-systems-lab/go-securesystemslib/dsse"
)

const minRSABits = 2048

// A Message is what a DSSE signature covers. It hashes itself once for each
// algorithm, however many keys are tried, and is not safe for concurrent use.
type Message struct {
	pae     []byte
	digests map[crypto.Hash][]byte
}

// NewMessage returns the message for a payload.
func NewMessage(payloadType string, payload []byte) *Message {
	return &Message{pae: dsse.PAE(payloadType, payload), digests: map[crypto.Hash][]byte{}}
}

// Bytes returns DSSE's pre-authentication encoding of the payload.
func (m *Message) Bytes() []byte { return m.pae }

// Digest returns the hash of [Message.Bytes].
func (m *Message) Digest(hash crypto.Hash) []byte {
	if m.digests[hash] == nil {
		h := hash.New()
		h.Write(m.pae)
		m.digests[hash] = h.Sum(nil)
	}
	return m.digests[hash]
}

// SignedBy reports whether sig is key's signature of m.
func (m *Message) SignedBy(key crypto.PublicKey, sig []byte) bool {
	if CheckSigningKey(key) != nil {
		return false
	}
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		// Trustee's script and Rekor v1 use SHA-256 on every curve.
		hash := HashFor(key)
		return ecdsa.VerifyASN1(key, m.Digest(hash), sig) ||
			hash != crypto.SHA256 && ecdsa.VerifyASN1(key, m.Digest(crypto.SHA256), sig)
	case *rsa.PublicKey:
		return rsa.VerifyPKCS1v15(key, crypto.SHA256, m.Digest(crypto.SHA256), sig) == nil
	case ed25519.PublicKey:
		// Rekor v2 takes only the prehashed form, and v1 only the plain one.
		return ed25519.VerifyWithOptions(key, m.Digest(crypto.SHA512), sig, &ed25519.Options{Hash: crypto.SHA512}) == nil ||
			ed25519.Verify(key, m.pae, sig)
	}
	return false
}

// CheckSigningKey reports whether key is of a type and size that may sign a release.
func CheckSigningKey(key crypto.PublicKey) error {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P224() {
			return errors.New("a P-224 key is too weak; use P-256 or P-384")
		}
	case *rsa.PublicKey:
		if key.N.BitLen() < minRSABits {
			return fmt.Errorf("an RSA key of %d bits is too weak; use at least %d", key.N.BitLen(), minRSABits)
		}
	case ed25519.PublicKey:
	default:
		return fmt.Errorf("a key of type %T cannot sign a release; use ECDSA, RSA or Ed25519", key)
	}
	return nil
}

// HashFor returns the hash that Sigstore pairs with key. For Ed25519 it is that of
// the prehashed form.
func HashFor(key crypto.PublicKey) crypto.Hash {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		switch key.Curve {
		case elliptic.P384():
			return crypto.SHA384
		case elliptic.P521():
			return crypto.SHA512
		}
	case ed25519.PublicKey:
		return crypto.SHA512
	}
	return crypto.SHA256
}

// SameKey reports whether a and b are the same key.
func SameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}
