package site

import (
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/store"
)

// ExpiringBy keeps the records that expire by a deadline, and the expired ones that nothing
// has taken over from, so that an alarm does not fall silent when the fleet is locked out.
func ExpiringBy(records []store.Record, deadline time.Time) []store.Record {
	hasSoftware := map[string]bool{}
	for _, r := range records {
		if n := names.Like(r.Name, r.Kind); n.Known() && (n.Role == names.Launch || n.Role == names.Software) {
			hasSoftware[r.Evidence.Payload] = true
		}
	}
	// In a match, only its publisher can replace an image or a workload, and only its own id a constraint.
	type place struct {
		name, release string
		publisher     int64
	}
	places := func(r store.Record) [3]place {
		return [3]place{{r.Name, "", -1}, {r.Name, "", r.Evidence.PublisherID}, {r.Name, r.Evidence.ReleaseID, r.Evidence.PublisherID}}
	}
	hasLive := map[place]bool{}
	for _, r := range records {
		for _, p := range places(r) {
			hasLive[p] = hasLive[p] || r.State == store.Live
		}
	}
	return slices.DeleteFunc(records, func(r store.Record) bool {
		own := places(r)[2]
		if r.Evidence.ReleaseID == "" || !names.Like(r.Name, r.Kind).Known() {
			own = places(r)[0]
		} else if hasSoftware[r.Evidence.Payload] {
			own = places(r)[1]
		}
		soon := r.State == store.Live && !r.Expires.After(deadline)
		lapsed := r.State == store.Expired && !hasLive[own]
		return !soon && !lapsed
	})
}
