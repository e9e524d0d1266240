package store

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

const policyChangeType = "application/vnd.rvctl.policy-change+json"

// PolicyChange returns the envelope, still unsigned, with which an owner lets next
// replace the policy whose [Pin.Digest] is current:
//
//	{"policy":"sha256:…","replaces":"sha256:…","schemaVersion":1}
//
// Its digest becomes that of the new pin. So each covers the whole history, and an
// old change cannot be replayed even after the store returns to an old policy.
func PolicyChange(next *verify.Policy, current string) *manifest.Bundle {
	return &manifest.Bundle{
		PayloadType: policyChangeType,
		Payload:     fmt.Appendf(nil, `{"policy":%q,"replaces":%q,"schemaVersion":1}`, next.Digest(), current),
	}
}

// follow returns the pin that comes after p, which is nil before the first. signed may be nil.
func (p *Pin) follow(next *verify.Policy, signed *manifest.Bundle, at time.Time) (*Pin, error) {
	if p == nil {
		return &Pin{Time: at, Policy: next, Digest: next.Digest()}, nil
	}
	want := PolicyChange(next, p.Digest)
	switch {
	case isFinal(p.Policy):
		return nil, fault.Refuse("policy-final", "the store's policy has no owners, so it is final; start a new store for another policy")
	case signed == nil:
		return nil, fault.Refuse("policy-unsigned", "replacing the store's policy needs the signature of one of its owners; use --sign-key, or --signature from `rvctl trust sign`")
	case signed.PayloadType != want.PayloadType || !bytes.Equal(signed.Payload, want.Payload):
		return nil, fault.Refuse("policy-change-mismatch", "the signature is for another change than that from %s to this policy; have an owner sign again", p.Digest)
	}
	message := pki.NewMessage(want.PayloadType, want.Payload)
	for _, owner := range p.Policy.Owners() {
		if slices.ContainsFunc(signed.Signatures, func(s *manifest.Signature) bool { return message.SignedBy(owner, s.Bytes) }) {
			fingerprint, err := pki.Fingerprint(owner)
			return &Pin{Time: at, Policy: next, Digest: want.Digest(), Owner: verify.Signer{Key: fingerprint}}, err
		}
	}
	return nil, fault.Refuse("not-an-owner", "the change is not signed by a key in the owners of the store's current policy")
}

func isFinal(policy *verify.Policy) bool { return len(policy.Owners()) == 0 }
