package contrast

import (
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/export/guests"
	"github.com/rvctl/rvctl/internal/site"
)

// dropPolicies removes the workloads whose policy hash the store has withdrawn.
// It adds none: only the manifest's author knows a workload's names and role.
func dropPolicies(manifest object, values []site.Value, at time.Time, result *Result) (object, error) {
	set, err := guests.Find(values, guests.Shape{Launch: guests.HostData}, at)
	if err != nil {
		return nil, err
	}
	var policies, kept, dropped object
	if err := manifest.read("Policies", &policies); err != nil {
		return nil, err
	}
	for _, policy := range policies {
		if live, known := set.Known[guests.HostData][strings.ToLower(policy.name)]; known && !live {
			result.warn("removed the policy %s, which the store has withdrawn", policy.name)
			dropped = append(dropped, policy)
		} else {
			kept = append(kept, policy)
		}
	}
	if len(dropped) == 0 {
		return manifest, nil
	}
	// Contrast refuses a manifest with no coordinator, and would keep the old one.
	if i := slices.IndexFunc(dropped, isCoordinator); i >= 0 && !slices.ContainsFunc(kept, isCoordinator) {
		result.warn("that was the last coordinator, whose entry stays under a hash that cannot match")
		kept = kept.with(hex.EncodeToString(guests.HostData.NoMatch()), dropped[i].value)
	}
	return manifest.with("Policies", kept), nil
}

func isCoordinator(policy member) bool {
	var entry object
	var role string
	return entry.UnmarshalJSON(policy.value) == nil && entry.read("Role", &role) == nil && role == "coordinator"
}
