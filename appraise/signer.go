package appraise

import (
	"cmp"
	"crypto"
	"errors"
	"time"

	"github.com/rvctl/rvctl/appraise/internal/token"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/trustee"
)

// defaultLifetime is how long a token is valid, as in Trustee.
const defaultLifetime = 5 * time.Minute

// SignerOptions is what tokens say about their maker. Every field has a default.
type SignerOptions struct {
	Issuer   string        // "rvctl"
	Build    string        // "rvctl"
	Lifetime time.Duration // five minutes
}

// A Signer turns results into tokens.
type Signer struct {
	signer  *token.Signer
	options SignerOptions
}

// NewSigner takes an ECDSA P-256 key, or for simple tokens also an RSA key.
func NewSigner(key crypto.Signer, options SignerOptions) (*Signer, error) {
	if options.Lifetime < 0 {
		return nil, errors.New("a token's lifetime cannot be negative")
	}
	signer, err := token.NewSigner(key)
	if err != nil {
		return nil, err
	}
	return &Signer{signer, options}, nil
}

// KeySet returns the public key as a JSON Web Key Set, for relying parties to pin.
func (s *Signer) KeySet() []byte { return s.signer.KeySet() }

// EAR returns an ES256 JWT with a submodule for each result, whatever its status.
func (s *Signer) EAR(results ...*Result) (string, error) {
	if err := s.signer.RequireES256(); err != nil {
		return "", err
	}
	appraisals, err := signable(results)
	if err != nil {
		return "", err
	}
	return s.signer.Sign(s.envelope().EAR(appraisals, results[0].attester.version == trustee.V013))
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
	return s.signer.Sign(s.envelope().Simple(appraisals))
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
