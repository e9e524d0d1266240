package cosign

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sigstore/sigstore-go/pkg/bundle"
	"github.com/sigstore/sigstore-go/pkg/tlog"
	sigstore "github.com/sigstore/sigstore-go/pkg/verify"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/verify"
)

// The reasons for a refusal, besides those of package rekor. Where a release
// can fail in the same way, the word is the same.
const (
	reasonArtifact        = "artifact-mismatch"
	reasonPayloadType     = "payload-type"
	reasonSigner          = "untrusted-signer"
	reasonSignature       = "bad-signature"
	reasonThreshold       = "threshold"
	reasonCertificate     = "untrusted-certificate"
	reasonCertificateTime = "certificate-time"
	reasonNoTime          = "no-timestamp"
	reasonUnlogged        = "no-log-entry"
	reasonUnknownLog      = "unknown-log"
	reasonLogThreshold    = "log-threshold"
	reasonEntryKind       = "entry-kind"
	reasonEntryPayload    = "entry-payload"
	reasonEntrySignature  = "entry-signature"
	reasonEntryKey        = "entry-key"
	reasonNoBundle        = "no-provenance"
	reasonNotProvenance   = "not-provenance"
	reasonSource          = "source-mismatch"
)

// A Result holds only what was verified.
type Result struct {
	Artifact      string        `json:"artifact"` // the digest that was signed
	Publisher     string        `json:"publisher,omitempty"`
	Signer        verify.Signer `json:"signer"`
	Job           verify.Job    `json:"job,omitzero"`            // of a keyless signer
	PredicateType string        `json:"predicateType,omitempty"` // of an attestation
	Source        Source        `json:"source,omitzero"`         // as demanded
	Entries       []LogEntry    `json:"entries"`
	Time          time.Time     `json:"time,omitzero"` // when a trusted party first saw the signature
	Checks        []string      `json:"checks"`
}

// Verify returns the result of the first bundle that shows that a trusted signer
// signed the artifact, or a statement about it, and that a trusted log's signed
// checkpoint includes that signature.
func (p Policy) Verify(bundles []*Bundle, artifact Artifact) (*Result, error) {
	var failures []error
	for i, b := range bundles {
		result, err := p.verifyBundle(b, artifact)
		if err == nil || len(bundles) == 1 {
			return result, err
		}
		failures = append(failures, fmt.Errorf("bundle %d: %w", i+1, err))
	}
	if len(failures) == 0 {
		return nil, fault.Refuse(reasonNoBundle, "there is no Sigstore bundle for %s", artifact)
	}
	return nil, errors.Join(failures...)
}

func (p Policy) verifyBundle(b *Bundle, artifact Artifact) (_ *Result, failure error) {
	signed, err := b.subjectFor(artifact)
	if err != nil {
		return nil, err
	}
	if err := b.checkChain(); err != nil {
		return nil, err
	}
	claims, err := b.claims(p, signed)
	if err != nil {
		return nil, err
	}
	for _, c := range claims {
		result, err := p.verifyClaim(b, c, signed)
		if err == nil {
			return result, nil
		}
		failure = cmp.Or(failure, err)
	}
	return nil, failure
}

func (p Policy) verifyClaim(b *Bundle, c claim, signed subject) (*Result, error) {
	if c.publisher.signers > 1 {
		return nil, fault.Refuse(reasonThreshold, "the threshold of %s is %d signers, and a Sigstore bundle has one", c.publisher, c.publisher.signers)
	}
	proven, err := b.checkLogs(c, signed, p)
	if err != nil {
		return nil, err
	}
	result := newResult(c, signed, proven)
	if err := b.checkSignature(c, signed, proven, result); err != nil {
		return nil, err
	}
	if err := b.checkStatement(c, p.Source, result); err != nil {
		return nil, err
	}
	return result, nil
}

func newResult(c claim, signed subject, proven *evidence) *Result {
	r := &Result{
		Artifact: signed.String(), Publisher: c.publisher.Name(), Signer: c.Signer, Job: c.job,
		Checks: []string{"artifact", "signature", "signer", "log inclusion"},
	}
	for _, inclusion := range proven.inclusions {
		r.Entries = append(r.Entries, LogEntry{inclusion.Log.Name(), inclusion.Index})
	}
	if times := proven.times(); len(times) > 0 {
		r.Time = slices.MinFunc(times, time.Time.Compare).UTC()
	}
	if len(proven.stamps) > 0 {
		r.Checks = append(r.Checks, "timestamp")
	}
	return r
}

// withEntries shows sigstore-go a bundle with the given log entries.
type withEntries struct {
	*bundle.Bundle
	entries []*tlog.Entry
}

func (w withEntries) TlogEntries() ([]*tlog.Entry, error) { return w.entries, nil }

// checkSignature has sigstore-go verify the signature, its subject and the certificate.
func (b *Bundle) checkSignature(c claim, signed subject, proven *evidence, result *Result) error {
	options := []sigstore.VerifierOption{sigstore.WithNoObserverTimestamps()}
	if c.cert != nil {
		if err := checkCertificateTime(c, proven); err != nil {
			return err
		}
		options, result.Checks = []sigstore.VerifierOption{sigstore.WithObserverTimestamps(1)}, append(result.Checks, "certificate")
		if len(proven.timed) > 0 {
			options = append(options, sigstore.WithTransparencyLog(1))
		}
		if len(c.material.CTLogs()) > 0 { // a private authority may have none
			options, result.Checks = append(options, sigstore.WithSignedCertificateTimestamps(1)), append(result.Checks, "certificate transparency")
		}
	}
	verifier, err := sigstore.NewVerifier(c.material, options...)
	if err != nil {
		return err
	}
	policy := sigstore.NewPolicy(sigstore.WithArtifactDigest(signed.algorithm.name, signed.sum), c.policy)
	_, err = verifier.Verify(withEntries{b.entity, proven.timed}, policy)
	switch {
	case err == nil:
		return nil
	case c.cert == nil, strings.HasPrefix(err.Error(), "failed to verify signature:"): // its errors have no types
		return fault.Refuse(reasonSignature, "%v", err)
	}
	return fault.Refuse(reasonCertificate, "the trusted root does not vouch for the certificate of %s: %v", c.Signer, err)
}

// checkCertificateTime says plainly what sigstore-go would go on to find.
func checkCertificateTime(c claim, proven *evidence) error {
	times := proven.times()
	if len(times) == 0 {
		return fault.Refuse(reasonNoTime, "nothing trusted says when %s signed, so the certificate cannot be checked: %v", c.Signer, proven.noStamp)
	}
	for _, t := range times {
		if t.Before(c.cert.NotBefore) || t.After(c.cert.NotAfter) {
			return fault.Refuse(reasonCertificateTime, "the certificate of %s was not valid at %s, when the signature was seen", c.Signer, printable.Time(t))
		}
	}
	return nil
}

// checkStatement holds both the statement and the certificate to the source that
// is demanded: a build can write what it likes in the first, but not in the second.
func (b *Bundle) checkStatement(c claim, want Source, result *Result) error {
	s, err := b.statement()
	if err != nil {
		return err
	}
	result.PredicateType = s.PredicateType
	if want == (Source{}) {
		return nil
	}
	got, err := s.source()
	if err != nil {
		return err
	}
	if err := want.check("the provenance", got); err != nil {
		return err
	}
	if c.source != (Source{}) {
		if err := want.check("the signer's certificate", c.source); err != nil {
			return err
		}
	}
	result.Source, result.Checks = want, append(result.Checks, "source")
	return nil
}
