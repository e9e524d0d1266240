package corim

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"errors"
	"io"

	"github.com/fxamacker/cbor/v2"
	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"github.com/veraison/go-cose"

	"github.com/rvctl/rvctl/internal/pki"
)

// The media types, to which Veraison wants the profile added as a parameter.
const (
	UnsignedType = "application/rim+cbor"
	SignedType   = "application/rim+cose"
)

const headerMeta int64 = 8

type meta struct {
	Signer struct {
		Name string `cbor:"0,keyasint"`
	} `cbor:"0,keyasint"`
}

// Sign wraps an unsigned CoRIM in COSE_Sign1. chain starts with the key's own
// certificate, and may be empty. The same inputs give the same bytes.
func Sign(unsigned []byte, key crypto.Signer, chain []*x509.Certificate) ([]byte, error) {
	signer, err := newSigner(key)
	if err != nil {
		return nil, err
	}
	var m meta
	if m.Signer.Name, err = pki.Fingerprint(key.Public()); err != nil {
		return nil, err
	}
	header := cose.ProtectedHeader{cose.HeaderLabelAlgorithm: signer.Algorithm(), cose.HeaderLabelContentType: UnsignedType}
	if len(chain) > 0 {
		if cryptoutils.EqualKeys(chain[0].PublicKey, key.Public()) != nil {
			return nil, errors.New("the first certificate is not for the signing key")
		}
		if subject := chain[0].Subject.String(); subject != "" {
			m.Signer.Name = subject
		}
		header[cose.HeaderLabelX5Chain] = x5chain(chain)
	}
	if header[headerMeta], err = cbor.Marshal(m); err != nil {
		return nil, err
	}
	return cose.Sign1(nil, signer, cose.Headers{Protected: header}, unsigned, nil)
}

// x5chain gives a lone certificate without a list around it, as RFC 9360 says.
func x5chain(chain []*x509.Certificate) any {
	if len(chain) == 1 {
		return chain[0].Raw
	}
	var all [][]byte
	for _, certificate := range chain {
		all = append(all, certificate.Raw)
	}
	return all
}

func newSigner(key crypto.Signer) (cose.Signer, error) {
	switch public := key.Public().(type) {
	case ed25519.PublicKey:
		return cose.NewSigner(cose.AlgorithmEdDSA, key)
	case *ecdsa.PublicKey:
		switch public.Curve {
		case elliptic.P256():
			return cose.NewSigner(cose.AlgorithmES256, repeatable{key, crypto.SHA256})
		case elliptic.P384():
			return cose.NewSigner(cose.AlgorithmES384, repeatable{key, crypto.SHA384})
		case elliptic.P521():
			return cose.NewSigner(cose.AlgorithmES512, repeatable{key, crypto.SHA512})
		}
	}
	return nil, errors.New("a CoRIM is signed with an Ed25519 key, or an ECDSA key on P-256, P-384 or P-521")
}

// repeatable signs by RFC 6979, which crypto/ecdsa does when it is given no source of randomness.
type repeatable struct {
	crypto.Signer
	hash crypto.Hash
}

func (r repeatable) Sign(_ io.Reader, digest []byte, _ crypto.SignerOpts) ([]byte, error) {
	return r.Signer.Sign(nil, digest, r.hash)
}
