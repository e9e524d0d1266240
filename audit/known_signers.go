package audit

import (
	"crypto"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// noteSigners records which of the policy's publishers have signed a known bundle.
func (k *knowledge) noteSigners(b *manifest.Bundle, publishers []*verify.Publisher) {
	message, claimed := pki.NewMessage(b.PayloadType, b.Payload), signers.OfBundle(b)
	signs := func(key crypto.PublicKey) bool {
		return slices.ContainsFunc(b.Signatures, func(s *manifest.Signature) bool { return message.SignedBy(key, s.Bytes) })
	}
	for _, p := range publishers {
		if slices.ContainsFunc(p.Keys(), signs) || slices.ContainsFunc(claimed, func(id signers.ID) bool { return p.Lists(verify.Signer(id)) }) {
			k.signedBy[b.Digest()] = append(k.signedBy[b.Digest()], p)
		}
	}
}

// isAnothers reports whether a payload is known only as other publishers'. With a
// stolen key, a thief could sign it and so have it count as this signer's publisher's.
func (k *knowledge) isAnothers(payload, signer string) bool {
	owners := k.signedBy[payload]
	return len(owners) > 0 && !slices.ContainsFunc(owners, func(p *verify.Publisher) bool { return hasSigner(p, signer) })
}

// hasSigner goes by [Use.Signer], which is all that a stored scan has of a signer.
func hasSigner(p *verify.Publisher, text string) bool {
	if i := strings.LastIndex(text, " ("); i >= 0 {
		return p.Lists(verify.Signer{Subject: text[:i], Issuer: strings.TrimSuffix(text[i+2:], ")")})
	}
	return slices.ContainsFunc(p.Keys(), func(key crypto.PublicKey) bool {
		fingerprint, _ := pki.Fingerprint(key) // the policy has taken this key's already
		return verify.Signer{Key: fingerprint}.String() == text
	})
}
