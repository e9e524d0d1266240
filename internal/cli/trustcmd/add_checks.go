package trustcmd

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/verify"
)

// checkAdded refuses what is legal in a policy, but is a slip on a command line.
func checkAdded(policy *verify.Policy, change *addition) error {
	added := findPublisher(policy, change.name)
	if len(added.Logs()) == 0 {
		return fmt.Errorf("no log would be trusted for %q, so none of its releases could verify; give the publisher's trusted_root.json as --trusted-root, or use --sigstore", change.name)
	}
	for _, other := range policy.Publishers() {
		hasKey := func(key addedKey) bool { return other.Has(verify.Signer{Key: key.fingerprint}) }
		if other != added && (slices.ContainsFunc(change.keys, hasKey) || sharesAny(other.Rule().Identities, change.identities)) {
			return fmt.Errorf("this signer already signs for the publisher %q, and publishers that share one can revoke each other's releases; add to that publisher instead", other)
		}
	}
	for _, id := range change.identities {
		if slices.ContainsFunc(added.Rule().Identities, func(old verify.IdentityRule) bool { return old != id && covers(old, id) }) {
			return fmt.Errorf("%q already trusts this identity under fewer conditions, so these would narrow nothing; use --replace, or edit the policy", change.name)
		}
	}
	return nil
}

// covers reports whether wide is narrow with some of its conditions left out.
func covers(wide, narrow verify.IdentityRule) bool {
	wide.SourceRepository, wide.SourceOwner = cmp.Or(wide.SourceRepository, narrow.SourceRepository), cmp.Or(wide.SourceOwner, narrow.SourceOwner)
	wide.SourceRef, wide.RunnerEnvironment = cmp.Or(wide.SourceRef, narrow.SourceRef), cmp.Or(wide.RunnerEnvironment, narrow.RunnerEnvironment)
	return wide == narrow
}

// warnOfWiderTrust tells where the policy trusts more than the command suggests.
func (a *app) warnOfWiderTrust(policy *verify.Policy, change *addition) {
	added := findPublisher(policy, change.name)
	for _, owner := range policy.Owners() {
		key, _ := pki.PublicPEM(owner) // the policy has checked it
		if slices.Contains(change.replaced.Keys, string(key)) && !slices.Contains(added.Rule().Keys, string(key)) {
			a.Warn("a key that you dropped is still an owner of the policy; if it is stolen, remove it from owners too")
		}
	}
	limited := false
	for _, other := range slices.DeleteFunc(policy.Publishers(), func(p *verify.Publisher) bool { return p == added }) {
		rule := other.Rule()
		if sharesAny(rule.Keys, change.replaced.Keys) || sharesAny(rule.Identities, change.replaced.Identities) {
			a.Warn("a signer that you dropped still signs for the publisher %q; if it is stolen, replace it there too", other)
		}
		limited = limited || !slices.Contains(rule.Names, "*")
	}
	if change.isNew && limited {
		a.Warn("the new publisher %q may set every name, though others may not; limit its names in the policy", change.name)
	}
}

func sharesAny[T comparable](a, b []T) bool {
	return slices.ContainsFunc(a, func(item T) bool { return slices.Contains(b, item) })
}
