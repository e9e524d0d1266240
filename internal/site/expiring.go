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
	hasLive := map[place]bool{}
	for _, r := range records {
		if r.State == store.Live {
			hasLive[inStore(r)], hasLive[ofPublisher(r)], hasLive[inRelease(r)] = true, true, true
		}
	}
	return slices.DeleteFunc(records, func(r store.Record) bool {
		// In a match, only its publisher can replace an image or a workload, and only its own id a constraint.
		own := inRelease(r)
		if r.Evidence.ReleaseID == "" || !names.Like(r.Name, r.Kind).Known() {
			own = inStore(r)
		} else if hasSoftware[r.Evidence.Payload] {
			own = ofPublisher(r)
		}
		soon := r.State == store.Live && !r.Expires.After(deadline)
		lapsed := r.State == store.Expired && !hasLive[own]
		return !soon && !lapsed
	})
}

// A place is where a live value must be to take over from an expired one.
type place struct {
	name, release string
	publisher     int64
}

const anyPublisher = -1

func inStore(r store.Record) place { return place{r.Name, "", anyPublisher} }

func ofPublisher(r store.Record) place { return place{r.Name, "", r.Evidence.PublisherID} }

func inRelease(r store.Record) place {
	return place{r.Name, r.Evidence.ReleaseID, r.Evidence.PublisherID}
}
