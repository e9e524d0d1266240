package foreign

import (
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustroot"
	"github.com/rvctl/rvctl/verify"
)

// A Policy says what a bundle must show.
type Policy struct {
	Source Source    // if set, the bundle must be SLSA provenance for it
	At     time.Time // for a log key's validity where nothing proves a time; zero is now

	trust      *verify.Policy
	publishers []publisher
}

// A publisher adds what package verify keeps to itself.
type publisher struct {
	*verify.Publisher
	roots         root.TrustedMaterialCollection
	signers, logs int // its thresholds
}

// NewPolicy trusts the signers of a trust policy's publishers, each with its own
// roots and thresholds. Their names do not apply, since nothing is stored.
func NewPolicy(trust *verify.Policy) (Policy, error) {
	var file verify.PolicyFile // with its roots and defaults filled in
	if err := input.JSON(trust.Marshal(), &file); err != nil {
		return Policy{}, err
	}
	p := Policy{trust: trust}
	for i, trusted := range trust.Publishers() {
		rule := file.Publishers[i]
		next := publisher{Publisher: trusted, signers: *rule.Threshold, logs: *rule.LogThreshold}
		if len(rule.TrustedRoots) == 0 {
			rule.TrustedRoots = file.TrustedRoots
		}
		for _, text := range rule.TrustedRoots {
			parsed, err := trustroot.Parse([]byte(text))
			if err != nil {
				return Policy{}, err
			}
			next.roots = append(next.roots, parsed.TrustedRoot)
		}
		p.publishers = append(p.publishers, next)
	}
	return p, nil
}
