// Package signers reads who a certificate or a bundle claims has signed. It checks nothing.
package signers

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"slices"

	"github.com/sigstore/sigstore-go/pkg/fulcio/certificate"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// An ID converts to a verify.Signer.
type ID struct{ Key, Subject, Issuer string }

// OfCertificate returns the identity in a Fulcio certificate.
func OfCertificate(c *x509.Certificate) (ID, error) {
	summary, err := certificate.SummarizeCertificate(c)
	if err != nil {
		return ID{}, err
	}
	if summary.Issuer == "" {
		return ID{}, errors.New("the certificate names no OIDC issuer")
	}
	return ID{Subject: summary.SubjectAlternativeName, Issuer: summary.Issuer}, nil
}

// ParseCertificate is [OfCertificate] for a certificate in DER.
func ParseCertificate(der []byte) (*x509.Certificate, ID, error) {
	c, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, ID{}, err
	}
	id, err := OfCertificate(c)
	return c, id, err
}

// OfBundle returns the distinct signers that b names.
func OfBundle(b *manifest.Bundle) (ids []ID) {
	for _, s := range b.Signatures {
		if id, ok := ofSignature(s); ok && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

func ofSignature(s *manifest.Signature) (ID, bool) {
	if _, id, err := ParseCertificate(s.Certificate); err == nil {
		return id, true
	}
	if hint, err := base64.StdEncoding.DecodeString(s.KeyHint); err == nil && len(hint) == sha256.Size {
		return ID{Key: "sha256:" + hex.EncodeToString(hint)}, true
	}
	for _, entry := range s.Entries {
		if body, err := rekor.ParseBody(entry.GetCanonicalizedBody()); err == nil && len(body.Signatures) > 0 {
			fingerprint, err := pki.Fingerprint(body.Signatures[0].PublicKey())
			return ID{Key: fingerprint}, err == nil
		}
	}
	return ID{}, false
}
