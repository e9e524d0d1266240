package guests

import (
	"encoding/hex"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
)

// combinations holds, by payload and name, whether each combination of TDX registers is live.
type combinations map[string]map[string]map[string]bool

func (c combinations) add(v site.Value, live bool) {
	if names.Combined(v.Name) == nil || v.IsDeleted() {
		return
	}
	payload := v.Evidence.Payload
	if c[payload] == nil {
		c[payload] = map[string]map[string]bool{}
	}
	if c[payload][v.Name] == nil {
		c[payload][v.Name] = map[string]bool{}
	}
	digest := hex.EncodeToString(trustee.Digest(text(v), 48))
	c[payload][v.Name][digest] = c[payload][v.Name][digest] || live
}

// split returns a guest for each combination that the release of its RTMRs allows,
// or the guest itself if that release has none.
func (c combinations) split(g Guest) ([]Guest, error) {
	if len(g.Items[RTMR1]) == 0 {
		return []Guest{g}, nil
	}
	allowed := c[g.Items[RTMR1][0].Evidence.Payload]
	if allowed == nil {
		return []Guest{g}, nil
	}
	if len(g.Items[MRTD])*len(g.Items[RTMR1])*len(g.Items[RTMR2]) > maxTried {
		return nil, ErrTooMany
	}
	var guests []Guest
	for _, mrtd := range g.Items[MRTD] {
		for _, rtmr1 := range g.Items[RTMR1] {
			for _, rtmr2 := range g.Items[RTMR2] {
				registers := map[string][]byte{string(MRTD): mrtd.Bytes, string(RTMR1): rtmr1.Bytes, string(RTMR2): rtmr2.Bytes}
				if slices.ContainsFunc(slices.Collect(maps.Keys(allowed)), func(name string) bool {
					return !allowed[name][hex.EncodeToString(names.Combine(name, registers))]
				}) {
					continue
				}
				items := maps.Clone(g.Items)
				items[MRTD], items[RTMR1], items[RTMR2] = []Item{mrtd}, []Item{rtmr1}, []Item{rtmr2}
				guests = append(guests, Guest{g.Release, items})
			}
		}
	}
	return guests, nil
}

// maxTried bounds the digests that split computes for one guest.
const maxTried = 20 * MaxEntries
