package appraise

import (
	"slices"

	"github.com/rvctl/rvctl/internal/match"
)

// A Release is one version of a publisher's release.
type Release struct{ Publisher, ID, Version string }

// Releases returns the images and workloads that the attester matched whole, in the names that
// the policy gave to rvctl.match or rvctl.outcomes. It returns none if the policy read an
// insecure value. A match is no verdict: a guest that can be debugged matches too.
func (r *Result) Releases() []Release { return slices.Clone(r.releases) }

func releasesOf(matched *match.Result) (releases []Release) {
	for _, origin := range matched.Software {
		release := Release{origin.Publisher, origin.Release, origin.Version}
		if release.Publisher != "" && !slices.Contains(releases, release) {
			releases = append(releases, release)
		}
	}
	return releases
}
