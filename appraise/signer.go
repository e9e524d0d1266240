package appraise

import (
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/cryptosigner"

	"github.com/rvctl/rvctl/appraise/internal/token"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/trustee"
)

// defaultLifetime is how long a token is valid, as in Trustee.
const defaultLifetime = 5 * time.Minute

const minRSABits = 2048

// SignerOptions is what tokens say about their maker. Every field has a default.
type SignerOptions struct {
	Issuer   string        // "rvctl"
	Build    string        // "rvctl"
	Lifetime time.Duration // five minutes

	// Chain is the key's certificate and then its issuers. It goes into each token's
	// header, as the key broker of the evidence's [Request.Trustee] reads it.
	Chain []*x509.Certificate
	// KeyIDOnly leaves the key out of the header, for those who pin [Signer.KeySet]. It excludes Chain.
	KeyIDOnly bool
}

// A Signer turns results into tokens.
type Signer struct {
	public  jose.JSONWebKey
	options SignerOptions
	// The two differ only in the header: signer has the chain in base64, and urlSigner in base64url.
	signer, urlSigner jose.Signer
}

// NewSigner takes an ECDSA P-256 key, or for simple tokens also an RSA key.
func NewSigner(key crypto.Signer, options SignerOptions) (*Signer, error) {
	if options.Lifetime < 0 {
		return nil, errors.New("a token's lifetime cannot be negative")
	}
	if options.KeyIDOnly && len(options.Chain) > 0 {
		return nil, errors.New("a header that has only the key's id cannot have a chain")
	}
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

	if err := checkChain(options.Chain, key.Public(), time.Now()); err != nil {
		return nil, err
	}
	newSigner := func(encoding *base64.Encoding) (jose.Signer, error) {
		header, err := options.header(public, encoding)
		if err != nil {
			return nil, err
		}
		return jose.NewSigner(jose.SigningKey{Algorithm: algorithm, Key: cryptosigner.Opaque(key)}, header)
	}
	s := &Signer{public: public, options: options}
	if s.signer, err = newSigner(base64.StdEncoding); err != nil {
		return nil, err
	}
	if s.urlSigner, err = newSigner(base64.RawURLEncoding); err != nil {
		return nil, err
	}
	return s, nil
}

// KeySet returns the public key as a JSON Web Key Set, for relying parties to pin.
func (s *Signer) KeySet() []byte {
	return []byte(claims.Text(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{s.public}}))
}

// EAR returns an ES256 JWT with a submodule for each result, whatever its status.
func (s *Signer) EAR(results ...*Result) (string, error) {
	if s.public.Algorithm != string(jose.ES256) {
		return "", errors.New("an EAR is signed with ES256, which needs an ECDSA P-256 key")
	}
	appraisals, err := signable(results)
	if err != nil {
		return "", err
	}
	version := results[0].attester.version
	if version == trustee.Anolis {
		fitAnolis(appraisals)
	}
	return s.sign(version, s.envelope().EAR(appraisals, version == trustee.V013))
}

// fitAnolis makes the default policy of Anolis's key broker allow exactly what is affirmed.
// That policy ignores the status. It wants four claims of the first CPU, each present and at
// most 32, which is a warning already. So a claim is added as 0, "no claim", or is left out.
func fitAnolis(appraisals []token.Appraisal) {
	first := slices.IndexFunc(appraisals, func(a token.Appraisal) bool { return a.Class == "cpu" })
	if first < 0 {
		return
	}
	vector := maps.Clone(appraisals[first].Vector)
	affirmed := !slices.ContainsFunc(appraisals, func(a token.Appraisal) bool { return a.Status != string(Affirming) })
	allowed := true
	for _, name := range []string{"configuration", "executables", "hardware", "file-system"} {
		claim, present := vector[name]
		if allowed = allowed && present && claim <= 32; affirmed {
			vector[name] = claim
		}
	}
	if allowed && !affirmed {
		delete(vector, "file-system")
	}
	appraisals[first].Vector = vector
}

// Simple returns Trustee's simple token: RS384 with an RSA key, else ES256. That
// token has no status, so it is refused unless every result is [Affirming].
func (s *Signer) Simple(results ...*Result) (string, error) {
	appraisals, err := signable(results)
	if err != nil {
		return "", err
	}
	for _, a := range appraisals {
		if a.Status != string(Affirming) {
			return "", fault.Refuse("not-affirming", "the status is %s, and a simple token can only affirm", a.Status)
		}
	}
	return s.sign(results[0].attester.version, s.envelope().Simple(appraisals))
}

func (s *Signer) sign(version trustee.Version, payload []byte) (string, error) {
	signer := s.signer
	if !version.AtLeast(trustee.V020) { // these read only base64url, against RFC 7517
		signer = s.urlSigner
	}
	signed, err := signer.Sign(payload)
	if err != nil {
		return "", fmt.Errorf("cannot sign the token: %w", err)
	}
	return signed.CompactSerialize()
}

func (s *Signer) envelope() token.Envelope {
	return token.Envelope{
		Issuer:   cmp.Or(s.options.Issuer, "rvctl"),
		Build:    cmp.Or(s.options.Build, "rvctl"),
		Issued:   time.Now(),
		Lifetime: cmp.Or(s.options.Lifetime, defaultLifetime),
	}
}

func signable(results []*Result) ([]token.Appraisal, error) {
	if len(results) == 0 {
		return nil, errors.New("a token needs at least one result")
	}
	var appraisals []token.Appraisal
	for _, result := range results {
		if result == nil || result.attester == nil {
			return nil, errors.New("a result does not come from a policy")
		}
		appraisals = append(appraisals, result.signed)
	}
	return appraisals, nil
}
