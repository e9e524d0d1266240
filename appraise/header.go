package appraise

import (
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
)

// header returns what a token says of its key, with the chain in the given encoding.
// Trustee's key broker wants a chain inside a "jwk", and reads "kid" only where there is no "jwk".
func (o SignerOptions) header(public jose.JSONWebKey, encoding *base64.Encoding) (*jose.SignerOptions, error) {
	header := (&jose.SignerOptions{}).WithType("JWT").WithHeader("kid", public.KeyID)
	if o.KeyIDOnly {
		return header, nil
	}
	if len(o.Chain) == 0 {
		return header.WithHeader("jwk", public), nil
	}
	// go-jose writes a chain only in standard base64.
	jwk, err := claims.DecodeObject([]byte(claims.Text(public)))
	if err != nil {
		return nil, err
	}
	var chain []string
	for _, cert := range o.Chain {
		chain = append(chain, encoding.EncodeToString(cert.Raw))
	}
	jwk["x5c"] = chain
	return header.WithHeader("jwk", jwk), nil
}

// checkChain finds what would make a key broker refuse every token, whichever root it trusts.
func checkChain(chain []*x509.Certificate, key crypto.PublicKey, now time.Time) error {
	for i, cert := range chain {
		name := fmt.Sprintf("certificate %d (%.80q)", i+1, cert.Subject)
		if now.Before(cert.NotBefore) || now.After(cert.NotAfter) {
			return fmt.Errorf("%s is valid only from %s to %s; renew it, or check the clock", name, printable.Time(cert.NotBefore), printable.Time(cert.NotAfter))
		}
		if i > 0 {
			if err := chain[i-1].CheckSignatureFrom(cert); err != nil {
				return fmt.Errorf("%s did not issue the one before it (%w); put the key's certificate first, and then each issuer", name, err)
			}
		} else if !pki.SameKey(key, cert.PublicKey) {
			return errors.New(name + " is not for the signing key; put that key's certificate first, or give the key that belongs to it")
		}
	}
	return nil
}
