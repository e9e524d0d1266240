package verify

import (
	"bytes"
	"crypto/sha256"
	"fmt"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigalg"
	"github.com/rvctl/rvctl/manifest"
)

const policyChangeType = "application/vnd.rvctl.policy-change+json"

// PolicyChange returns the envelope, still unsigned, with which an owner lets
// next replace the pinned policy whose [PinDigest] is current:
//
//	{"policy":"sha256:…","replaces":"sha256:…","schemaVersion":1}
func PolicyChange(next *Policy, current string) *manifest.Bundle {
	return &manifest.Bundle{
		PayloadType: policyChangeType,
		Payload:     fmt.Appendf(nil, `{"policy":%q,"replaces":%q,"schemaVersion":1}`, next.digest, current),
	}
}

// PinDigest returns the digest of p once it is pinned after the policy with the
// digest previous, which is "" for the first. It covers the whole history, so an
// old change cannot be replayed even after the store returns to an old policy.
func PinDigest(p *Policy, previous string) string {
	if previous == "" {
		return p.digest
	}
	return fmt.Sprintf("sha256:%x", sha256.Sum256(PolicyChange(p, previous).Payload))
}

// Final reports whether the policy has no owners, so that nothing can replace it.
func (p *Policy) Final() bool { return len(p.owners) == 0 }

// CheckChange returns the owner of p, pinned with the digest current, who
// signed its replacement by next. signed may be nil.
func (p *Policy) CheckChange(next *Policy, current string, signed *manifest.Bundle) (Signer, error) {
	want := PolicyChange(next, current)
	switch {
	case p.Final():
		return Signer{}, fault.Refuse("policy-final", "the store's policy has no owners, so it is final; start a new store for another policy")
	case signed == nil:
		return Signer{}, fault.Refuse("policy-unsigned", "replacing the store's policy needs the signature of one of its owners; use --sign-key, or --signature from `rvctl trust sign`")
	case signed.PayloadType != want.PayloadType || !bytes.Equal(signed.Payload, want.Payload):
		return Signer{}, fault.Refuse("policy-change-mismatch", "the signature is for another change than that from %s to this policy; have an owner sign again", current)
	}
	message := sigalg.NewMessage(want.PayloadType, want.Payload)
	for _, owner := range p.owners {
		for _, signature := range signed.Signatures {
			if message.SignedBy(owner.key, signature.Bytes) {
				return Signer{Key: owner.fingerprint}, nil
			}
		}
	}
	return Signer{}, fault.Refuse("not-an-owner", "the change is not signed by a key in the owners of the store's current policy")
}
