package cosign

import (
	"bytes"
	"cmp"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/x509"
	"time"

	"github.com/sigstore/sigstore-go/pkg/fulcio/certificate"
	"github.com/sigstore/sigstore-go/pkg/root"
	sigstore "github.com/sigstore/sigstore-go/pkg/verify"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/options"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/verify"
)

// A claim is the trusted signer that a bundle appears to be from. It counts
// only once sigstore-go has verified the bundle with its material and policy.
type claim struct {
	verify.Signer
	publisher publisher

	key    crypto.PublicKey  // either this is set,
	cert   *x509.Certificate // or this
	source Source            // as the certificate has it
	job    verify.Job

	material root.TrustedMaterial
	policy   sigstore.PolicyOption
}

// claims returns one claim for each publisher that has the bundle's signer.
func (b *Bundle) claims(policy Policy, signed subject) ([]claim, error) {
	if cert := b.verification.Certificate(); cert != nil {
		return claimsOfCertificate(policy, cert)
	}
	var claims []claim
	anyKey := false
	for _, p := range policy.publishers {
		for _, key := range p.Keys() { // all, since the bundle's hint has no fixed form
			anyKey = true
			material := b.signedWith(key, signed)
			if material == nil {
				continue
			}
			fingerprint, err := pki.Fingerprint(key)
			if err != nil {
				return nil, err
			}
			claims = append(claims, claim{
				Signer: verify.Signer{Key: fingerprint}, publisher: p, key: key,
				material: root.TrustedMaterialCollection{p.roots, material}, policy: sigstore.WithKey(),
			})
		}
	}
	switch {
	case !anyKey:
		return nil, fault.Refuse(reasonSigner, "the bundle is signed with a key, not a certificate, and no key is trusted")
	case len(claims) == 0:
		return nil, fault.Refuse(reasonSigner, "no trusted key made the bundle's signature: it has another signer, or was altered")
	}
	return claims, nil
}

func claimsOfCertificate(policy Policy, cert *x509.Certificate) ([]claim, error) {
	summary, err := certificate.SummarizeCertificate(cert)
	if err != nil {
		return nil, fault.Refuse(reasonCertificate, "the certificate names no signer: %v", err)
	}
	claimed := signers.OfSummary(summary)
	signer, job := verify.Signer(claimed.ID), verify.Job(claimed.Job)
	exactly, err := sigstore.NewShortCertificateIdentity(signer.Issuer, "", signer.Subject, "")
	if err != nil {
		return nil, fault.Refuse(reasonCertificate, "the certificate names no signer: %v", err)
	}
	var claims []claim
	for _, p := range policy.publishers {
		if p.Accepts(signer, job) {
			claims = append(claims, claim{
				Signer: signer, job: job, publisher: p, cert: cert,
				source:   Source{summary.SourceRepositoryURI, summary.SourceRepositoryDigest},
				material: p.roots, policy: sigstore.WithCertificateIdentity(exactly),
			})
		}
	}
	if len(claims) == 0 {
		return nil, cmp.Or(policy.trust.ExplainJob(signer, job), fault.Refuse(reasonSigner, "the bundle claims to be signed by %s, who is not trusted", claimed))
	}
	return claims, nil
}

// signedWith returns the key in sigstore-go's form, or nil if it did not sign.
func (b *Bundle) signedWith(key crypto.PublicKey, signed subject) root.TrustedMaterial {
	for _, verifier := range verifiersFor(key) {
		material := root.NewTrustedPublicKeyMaterial(func(string) (root.TimeConstrainedVerifier, error) {
			return root.NewExpiringKey(verifier, time.Time{}, time.Time{}), nil
		})
		var err error
		if b.signature.EnvelopeContent() != nil {
			err = sigstore.VerifySignature(b.signature, b.verification, material)
		} else {
			err = verifier.VerifySignature(bytes.NewReader(b.signature.Signature()), nil, options.WithDigest(signed.sum))
		}
		if err == nil {
			return material
		}
	}
	return nil
}

// verifiersFor lists the ways in which Sigstore's clients sign with a key.
func verifiersFor(key crypto.PublicKey) []signature.Verifier {
	var verifiers []signature.Verifier
	add := func(v signature.Verifier, err error) {
		if err == nil {
			verifiers = append(verifiers, v)
		}
	}
	add(signature.LoadDefaultVerifier(key, options.WithED25519ph()))
	switch key := key.(type) {
	case ed25519.PublicKey:
		add(signature.LoadED25519Verifier(key))
	case *ecdsa.PublicKey:
		if key.Params().BitSize > 256 { // older clients use SHA-256 on every curve
			add(signature.LoadECDSAVerifier(key, crypto.SHA256))
		}
	}
	return verifiers
}
