package verify

import (
	"cmp"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
)

// Options adjust one verification.
type Options struct {
	// At is the time for validity checks. Zero means now.
	At time.Time
	// InsecureAllowUnsigned admits a bundle that has no signature at all.
	InsecureAllowUnsigned bool
	// InsecureAllowUnlogged admits a signed bundle that has no log entry at all.
	InsecureAllowUnlogged bool
}

// Verify checks b under the policy. Every format comes through here.
//
// A nil policy trusts no one, and so admits only what InsecureAllowUnsigned does.
func (p *Policy) Verify(b *manifest.Bundle, o Options) (*Verified, error) {
	o.At = cmp.Or(o.At, time.Now())
	v := &Verified{policy: p, bundle: copyBundle(b)}
	if b.PayloadType == manifest.IndexType { // no weaker mode admits one
		o.InsecureAllowUnsigned, o.InsecureAllowUnlogged = false, false
	}
	if !knownType(b) {
		return nil, fault.Refuse("payload-type", "the payload type is %.120q, not that of a release, a revocation, an index or a SLSA statement", b.PayloadType)
	}

	var err error
	switch unsigned, unlogged := len(b.Signatures) == 0, len(b.Entries()) == 0; {
	case unsigned && o.InsecureAllowUnsigned:
		v.insecure = Unsigned
	case unsigned:
		err = fault.Refuse("no-signature", "the payload has no signature; as a last resort, --insecure-allow-unsigned admits it")
	case unlogged && o.InsecureAllowUnlogged:
		v.insecure = Unlogged
		fallthrough
	default:
		v.vouchers, err = p.vouchers(v.bundle, o.At, v.insecure == Unlogged)
	}
	if err != nil {
		return nil, err
	}

	if err := v.readPayload(); err != nil {
		return nil, err
	}
	if v.revocation != nil && v.insecure != "" {
		return nil, fault.Refuse("insecure-revocation", "the revocation is %s; it lasts for ever, so no flag admits it", v.insecure)
	}
	if release := v.Release(); v.revocation == nil && !release.Expires.IsZero() && !o.At.Before(release.Expires) {
		return nil, fault.Refuse("expired", "the %s expired at %s; ask its publisher for a new one", v.noun(), printable.Time(release.Expires))
	}
	return v, nil
}

// vouchers returns each publisher who stands behind b. Evidence that was tampered
// with ends the search. Evidence that merely falls short does so only for one publisher.
func (p *Policy) vouchers(b *manifest.Bundle, at time.Time, unlogged bool) (vouchers []Voucher, shortfall error) {
	if p == nil {
		return nil, fault.Refuse("untrusted-signer", "the bundle is signed, and there is no trust policy to check it by; use --trust or --key")
	}
	message := pki.NewMessage(b.PayloadType, b.Payload)
	for _, publisher := range p.publishers {
		candidates := publisher.signatures(b, message)
		if len(candidates) == 0 {
			continue
		}
		if err := publisher.bindEntries(b, candidates); err != nil {
			return nil, err
		}
		voucher, err := p.vouch(publisher, b, candidates, at, unlogged)
		if err == nil {
			vouchers = append(vouchers, voucher)
		}
		shortfall = cmp.Or(shortfall, err)
	}
	switch {
	case len(vouchers) > 0:
		return vouchers, nil
	case shortfall != nil:
		return nil, shortfall
	}
	return nil, p.explainNoSigner(b)
}

// vouch counts the candidates that are logged and, if keyless, certified.
func (p *Policy) vouch(publisher *Publisher, b *manifest.Bundle, candidates []*candidate, at time.Time, unlogged bool) (Voucher, error) {
	voucher := Voucher{Publisher: publisher}
	var shortfall error
	for _, c := range candidates {
		attestation, err := p.attest(publisher, b, c, at, unlogged)
		if err != nil {
			shortfall = cmp.Or(shortfall, err)
		} else if !slices.ContainsFunc(voucher.Signers, func(a Attestation) bool { return publisher.sameSigner(a, attestation) }) {
			voucher.Signers = append(voucher.Signers, attestation)
		}
	}
	need := *publisher.rule.Threshold
	if b.PayloadType == manifest.RevocationType || b.PayloadType == manifest.IndexType {
		need = 1 // neither admits anything, and withdrawing trust must not wait for a quorum
	}
	switch have := publisher.distinctSigners(voucher.Signers); {
	case have >= need:
		return voucher, nil
	case shortfall != nil:
		return Voucher{}, shortfall
	default:
		return Voucher{}, fault.Refuse("threshold", "the threshold of %s is %d distinct signers, and the bundle has %d; `rvctl sign` adds one", publisher, need, have)
	}
}
