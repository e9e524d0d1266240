package verify

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

// A candidate is a valid signature by one of a publisher's keys, or by a
// certificate that claims one of its identities. It does not count yet.
type candidate struct {
	Signer
	signature   *manifest.Signature
	key         crypto.PublicKey
	certificate *x509.Certificate // nil for a key from the policy
	entries     []*trustroot.Proven
}

func (p *Publisher) signatures(b *manifest.Bundle, message *pki.Message) (candidates []*candidate) {
	for _, s := range b.Signatures {
		// Keys come first, so that a key which also has a certificate is one signer.
		if i := slices.IndexFunc(p.keys, func(k trustedKey) bool { return message.SignedBy(k.key, s.Bytes) }); i >= 0 {
			candidates = append(candidates, &candidate{Signer: Signer{Key: p.keys[i].fingerprint}, signature: s, key: p.keys[i].key})
			continue
		}
		certificate, claimed, err := signers.ParseCertificate(s.Certificate)
		if err == nil && p.Has(Signer(claimed)) && message.SignedBy(certificate.PublicKey, s.Bytes) {
			candidates = append(candidates, &candidate{Signer: Signer(claimed), signature: s, key: certificate.PublicKey, certificate: certificate})
		}
	}
	return candidates
}

// loggedWith reports whether an entry's signature names c's key or certificate.
func (c *candidate) loggedWith(logged rekor.LoggedSignature) bool {
	if c.certificate != nil {
		return bytes.Equal(logged.Certificate, c.certificate.Raw)
	}
	return pki.SameKey(c.key, logged.PublicKey())
}

// explainNoSigner tells an edited payload from a stranger's signature, by who
// the bundle says has signed. That claim only words the refusal.
func (p *Policy) explainNoSigner(b *manifest.Bundle) error {
	var strangers []string
	for _, claimed := range signers.OfBundle(b) {
		signer := Signer(claimed)
		if slices.ContainsFunc(p.publishers, func(publisher *Publisher) bool { return publisher.Has(signer) }) {
			return fault.Refuse("bad-signature", "the signature of %s does not verify; the payload or the signature was edited", signer)
		}
		strangers = append(strangers, signer.String())
	}
	if len(strangers) == 0 {
		return fault.Refuse("untrusted-signer", "no trusted key made the signature; the signer is not in the trust policy, or the payload was edited")
	}
	return fault.Refuse("untrusted-signer", "signed by %s, whom the trust policy does not list; add the signer if you trust them", strings.Join(strangers, " and "))
}
