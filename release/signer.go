package release

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"fmt"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// A Signer is a key, and for keyless signing its certificate.
type Signer struct {
	id          verify.Signer
	job         verify.Job
	key         crypto.PublicKey
	keyHint     string
	certificate *x509.Certificate
	inKMS       bool
	// sign signs with a hash, or with 0 for Ed25519 in its plain form.
	sign func(ctx context.Context, m *pki.Message, hash crypto.Hash) ([]byte, error)
}

// NewSigner returns a signer for an ECDSA, RSA or Ed25519 key in memory.
func NewSigner(key crypto.Signer) (*Signer, error) {
	s, err := newSigner(key.Public())
	if err != nil {
		return nil, err
	}
	s.sign = func(_ context.Context, m *pki.Message, hash crypto.Hash) ([]byte, error) {
		if hash == 0 {
			return key.Sign(nil, m.Bytes(), hash)
		}
		// With no source of randomness, ECDSA follows RFC 6979.
		return key.Sign(nil, m.Digest(hash), hash)
	}
	return s, nil
}

func newSigner(key crypto.PublicKey) (*Signer, error) {
	if err := pki.CheckSigningKey(key); err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(der)
	return &Signer{id: verify.Signer{Key: fmt.Sprintf("sha256:%x", sum)}, key: key, keyHint: base64.StdEncoding.EncodeToString(sum[:])}, nil
}

// LoadSigner returns the signer for a PEM file, for env://NAME, or for any
// other SCHEME://…, which the program sigstore-kms-SCHEME serves. For AWS, Google
// Cloud, Azure and Vault, sigstore-kms-rvctl stands in for that program. password is
// called only for an encrypted key, and may be nil.
func LoadSigner(ctx context.Context, reference string, password func() ([]byte, error)) (*Signer, error) {
	if pki.InKMS(reference) {
		return loadKMS(ctx, reference)
	}
	key, err := pki.LoadKey(reference, password)
	if err != nil {
		return nil, err
	}
	s, err := NewSigner(key)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", reference, err)
	}
	return s, nil
}

// ID returns who a verifier will say has signed.
func (s *Signer) ID() verify.Signer { return s.id }

// Job returns the CI job that a keyless signer's certificate names.
func (s *Signer) Job() verify.Job { return s.job }

// PublicKey returns the key that checks the signer's signatures.
func (s *Signer) PublicKey() crypto.PublicKey { return s.key }

// Sign adds a signature to b that is not meant for a log, such as that of a policy change.
func (s *Signer) Sign(ctx context.Context, b *manifest.Bundle) error {
	signature, err := s.signature(ctx, pki.NewMessage(b.PayloadType, b.Payload), s.hashFor(1))
	if err != nil {
		return err
	}
	return b.Add(signature)
}

// hashFor returns the hash that a version of Rekor wants with the signer's key.
func (s *Signer) hashFor(rekorVersion int) crypto.Hash {
	if _, isEd25519 := s.key.(ed25519.PublicKey); isEd25519 && rekorVersion == 1 {
		return 0
	}
	return pki.HashFor(s.key)
}

func (s *Signer) signature(ctx context.Context, message *pki.Message, hash crypto.Hash) (*manifest.Signature, error) {
	signature, err := s.sign(ctx, message, hash)
	if err != nil {
		return nil, err
	}
	if !signedWith(hash, s.key, message, signature) {
		return nil, fmt.Errorf("the signature of %s does not verify; the key must sign with ECDSA, Ed25519, or RSA PKCS#1 v1.5 and SHA-256", s.id)
	}
	if s.certificate != nil {
		return &manifest.Signature{Bytes: signature, Certificate: s.certificate.Raw}, nil
	}
	return &manifest.Signature{Bytes: signature, KeyHint: s.keyHint}, nil
}

// signedWith is stricter than a verifier, as logs are: it takes only one hash.
func signedWith(hash crypto.Hash, key crypto.PublicKey, message *pki.Message, signature []byte) bool {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(key, message.Digest(hash), signature)
	case ed25519.PublicKey:
		if isPlain := ed25519.Verify(key, message.Bytes(), signature); isPlain != (hash == 0) {
			return false
		}
	}
	return message.SignedBy(key, signature)
}

// made reports whether s has made a signature of message, in this run or another.
func (s *Signer) made(signature *manifest.Signature, message *pki.Message) bool {
	return message.SignedBy(s.keyOf(signature), signature.Bytes)
}

// keyOf returns the key that a signature must have to be by s, or nil. A keyless
// signer has a new key on each run, and is known by its identity and job.
func (s *Signer) keyOf(signature *manifest.Signature) crypto.PublicKey {
	if s.certificate == nil {
		return s.key
	}
	certificate, claim, err := signers.ParseCertificate(signature.Certificate)
	if err != nil || verify.Signer(claim.ID) != s.id || verify.Job(claim.Job) != s.job {
		return nil
	}
	return certificate.PublicKey
}
