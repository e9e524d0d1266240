// Package signers reads who a certificate or a bundle claims has signed. It checks nothing.
package signers

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sigstore/sigstore-go/pkg/fulcio/certificate"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// An ID converts to a verify.Signer.
type ID struct{ Key, Subject, Issuer string }

// A Job converts to a verify.Job.
type Job struct{ SourceRepository, SourceOwner, SourceRef, RunnerEnvironment string }

// A Claim is who is said to have signed, and in which CI job.
type Claim struct {
	ID
	Job
}

// String names a signer for people, with the repository where the subject does not show it.
func (c Claim) String() string {
	switch {
	case c.Key != "":
		return fmt.Sprintf("key %.12s", strings.TrimPrefix(c.Key, "sha256:"))
	case c.SourceRepository == "" || strings.HasPrefix(c.Subject, c.SourceRepository+"/"):
		return fmt.Sprintf("%s (%s)", c.Subject, c.Issuer)
	}
	return fmt.Sprintf("%s (%s) in %s", c.Subject, c.Issuer, c.SourceRepository)
}

// OfCertificate returns the identity in a Fulcio certificate.
func OfCertificate(c *x509.Certificate) (Claim, error) {
	summary, err := certificate.SummarizeCertificate(c)
	if err != nil {
		return Claim{}, err
	}
	if summary.Issuer == "" {
		return Claim{}, errors.New("the certificate names no OIDC issuer")
	}
	return OfSummary(summary), nil
}

// OfSummary is [OfCertificate] for a certificate that sigstore-go has read.
func OfSummary(summary certificate.Summary) Claim {
	return Claim{
		ID{Subject: summary.SubjectAlternativeName, Issuer: summary.Issuer},
		Job{summary.SourceRepositoryURI, summary.SourceRepositoryOwnerURI, summary.SourceRepositoryRef, summary.RunnerEnvironment},
	}
}

// ParseCertificate is [OfCertificate] for a certificate in DER.
func ParseCertificate(der []byte) (*x509.Certificate, Claim, error) {
	c, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, Claim{}, err
	}
	claim, err := OfCertificate(c)
	return c, claim, err
}

// Claims returns the distinct claims of b's signatures.
func Claims(b *manifest.Bundle) (claims []Claim) {
	for _, s := range b.Signatures {
		if claim, ok := ofSignature(s); ok && !slices.Contains(claims, claim) {
			claims = append(claims, claim)
		}
	}
	return claims
}

// OfBundle returns the distinct signers that b names.
func OfBundle(b *manifest.Bundle) (ids []ID) {
	for _, claim := range Claims(b) {
		if !slices.Contains(ids, claim.ID) {
			ids = append(ids, claim.ID)
		}
	}
	return ids
}

func ofSignature(s *manifest.Signature) (Claim, bool) {
	if _, claim, err := ParseCertificate(s.Certificate); err == nil {
		return claim, true
	}
	if hint, err := base64.StdEncoding.DecodeString(s.KeyHint); err == nil && len(hint) == sha256.Size {
		return Claim{ID: ID{Key: "sha256:" + hex.EncodeToString(hint)}}, true
	}
	for _, entry := range s.Entries {
		if body, err := rekor.ParseBody(entry.GetCanonicalizedBody()); err == nil && len(body.Signatures) > 0 {
			fingerprint, err := pki.Fingerprint(body.Signatures[0].PublicKey())
			return Claim{ID: ID{Key: fingerprint}}, err == nil
		}
	}
	return Claim{}, false
}
