// Package token writes and signs the results of an appraisal: EAT Attestation
// Results, and Trustee's older simple token.
package token

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"

	"github.com/rvctl/rvctl/internal/format/claims"
)

const minRSABits = 2048

// A Signer makes JWTs. It is safe for concurrent use.
type Signer struct {
	public jose.JSONWebKey
	signer jose.Signer
}

// NewSigner signs with ES256 for a P-256 key and with RS384 for an RSA key.
func NewSigner(key crypto.Signer) (*Signer, error) {
	var algorithm jose.SignatureAlgorithm
	if public, ok := key.Public().(*ecdsa.PublicKey); ok && public.Curve == elliptic.P256() {
		algorithm = jose.ES256
	} else if public, ok := key.Public().(*rsa.PublicKey); ok && public.N.BitLen() >= minRSABits {
		algorithm = jose.RS384
	} else {
		return nil, fmt.Errorf("the key is neither ECDSA P-256 nor RSA of at least %d bits", minRSABits)
	}
	public := jose.JSONWebKey{Key: key.Public(), Algorithm: string(algorithm), Use: "sig"}
	thumbprint, err := public.Thumbprint(crypto.SHA256)
	if err != nil {
		return nil, err
	}
	public.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)

	// Trustee's key broker looks for the key in the header.
	header := (&jose.SignerOptions{}).WithType("JWT").WithHeader("kid", public.KeyID).WithHeader("jwk", public)
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: cryptosigner.Opaque(key)}, header)
	if err != nil {
		return nil, err
	}
	return &Signer{public: public, signer: signer}, nil
}

// KeySet returns the public key as a JSON Web Key Set.
func (s *Signer) KeySet() []byte {
	return []byte(claims.Text(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{s.public}}))
}

// RequireES256 fails unless the key is one that an EAR can be signed with.
func (s *Signer) RequireES256() error {
	if s.public.Algorithm != string(jose.ES256) {
		return errors.New("an EAR is signed with ES256, which needs an ECDSA P-256 key")
	}
	return nil
}

// Sign returns a JWT with the given claims.
func (s *Signer) Sign(payload []byte) (string, error) {
	signed, err := s.signer.Sign(payload)
	if err != nil {
		return "", fmt.Errorf("cannot sign the token: %w", err)
	}
	return signed.CompactSerialize()
}
