package verify

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/x509"
	"fmt"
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
	job         Job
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
		if err == nil && p.Accepts(Signer(claimed.ID), Job(claimed.Job)) && message.SignedBy(certificate.PublicKey, s.Bytes) {
			candidates = append(candidates, &candidate{
				Signer: Signer(claimed.ID), job: Job(claimed.Job), signature: s, key: certificate.PublicKey, certificate: certificate,
			})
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
	for _, claimed := range signers.Claims(b) {
		signer, job := Signer(claimed.ID), Job(claimed.Job)
		if slices.ContainsFunc(p.publishers, func(publisher *Publisher) bool { return publisher.Accepts(signer, job) }) {
			return fault.Refuse("bad-signature", "the signature of %s does not verify; the payload or the signature was edited", signer)
		}
		if err := p.ExplainJob(signer, job); err != nil {
			return err
		}
		strangers = append(strangers, claimed.String())
	}
	if len(strangers) == 0 {
		return fault.Refuse("untrusted-signer", "no trusted key made the signature; the signer is not in the trust policy, or the payload was edited")
	}
	return fault.Refuse("untrusted-signer", "signed by %s, whom the trust policy does not list; add the signer if you trust them", strings.Join(strangers, " and "))
}

// ExplainJob words the refusal of a signer whom no publisher accepts, if that
// is only because of its job. For any other stranger it returns nil. It decides
// nothing: call it for a better message once [Publisher.Accepts] has said no.
func (p *Policy) ExplainJob(s Signer, job Job) error {
	var unmet []string
	for _, publisher := range p.publishers {
		for _, i := range publisher.identities {
			if c := i.unmet(job); c != nil && i.names(s) {
				unmet = append(unmet, fmt.Sprintf("its %s is %.200s, not %s", c.key, cmp.Or(c.part(job), "missing"), c.want))
			}
		}
	}
	if len(unmet) == 0 {
		return nil
	}
	return fault.Refuse("untrusted-signer", "signed by %s in a job that is not trusted: %s", s, strings.Join(slices.Compact(unmet), "; "))
}
