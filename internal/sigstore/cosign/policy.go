package cosign

import (
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"

	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/verify"
)

// A Policy says what a bundle must show.
type Policy struct {
	Source Source    // if set, the bundle must be SLSA provenance for it
	At     time.Time // for a log key's validity where nothing proves a time; zero is now

	trust      *verify.Policy
	publishers []publisher
}

// A publisher has its rule at hand.
type publisher struct {
	*verify.Publisher
	roots         root.TrustedMaterialCollection
	signers, logs int // its thresholds
}

// NewPolicy trusts the signers of a trust policy's publishers, each with its own
// roots and thresholds. Their names do not apply, since nothing is stored.
func NewPolicy(trust *verify.Policy) (Policy, error) {
	p := Policy{trust: trust}
	for _, trusted := range trust.Publishers() {
		rule := trusted.Rule()
		roots, err := trustroot.Material(rule.TrustedRoots)
		if err != nil {
			return Policy{}, err
		}
		p.publishers = append(p.publishers, publisher{trusted, roots, *rule.Threshold, *rule.LogThreshold})
	}
	return p, nil
}
