package appraise

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/rim"
)

// A comparison is one of NVIDIA's devices, held against the RIMs that count for it.
type comparison struct {
	device *rim.Device
	// parts has an entry for each need of the device.
	parts []part
	// conflict is set if the driver's and the VBIOS's RIM claim one index.
	conflict bool
}

// A part is the device's driver or its firmware.
type part struct {
	need rim.Need
	// verdicts has one for each publisher that must be satisfied, and at least one.
	verdicts []verdict
	// stored tells that the RIMs are the store's, and not the request's.
	stored bool
}

func (p part) name() string { return rim.Name(p.need[0]) }

// A verdict is how a device fits the RIMs of one publisher or group.
type verdict struct {
	// publisher is empty for the RIMs of the request, and those with no release.
	publisher string
	// nearest has the live issues that fit best, and equally well.
	nearest []fit
	// withdrawn is an issue that is no longer live, and that fits better than they do.
	withdrawn *issue
}

// A fit is how a device differs from one issue.
type fit struct {
	*issue
	mismatches []rim.Mismatch
	valid      bool
}

func compareFits(a, b fit) int {
	lapsed := map[bool]int{false: 1}
	return cmp.Or(len(a.mismatches)-len(b.mismatches), lapsed[a.valid]-lapsed[b.valid])
}

// compare takes each sort of RIM from given, if that has any, and else from the store.
func (v *view) compare(device *rim.Device, given []*rim.RIM, now time.Time) *comparison {
	c := &comparison{device: device}
	for _, need := range device.Needs {
		p := part{need: need}
		parties := v.givenIssues(p.name(), given)
		if p.stored = parties == nil; p.stored {
			parties = v.rims()[p.name()]
		}
		for _, party := range parties {
			p.verdicts = append(p.verdicts, judge(device, need, party, now))
		}
		if p.verdicts == nil {
			p.verdicts = []verdict{{}}
		}
		c.parts = append(c.parts, p)
	}
	if len(c.parts) == 2 {
		for _, driver := range c.parts[0].verdicts {
			c.conflict = c.conflict || slices.ContainsFunc(c.parts[1].verdicts, driver.conflictsWith)
		}
	}
	return c
}

// judge holds the device against each issue by itself, so that two never add up to a match.
func judge(device *rim.Device, need rim.Need, p party, now time.Time) verdict {
	var live, withdrawn []fit
	for _, i := range p.issues {
		if !slices.Contains(need, i.ID) {
			continue
		}
		if f := (fit{i, device.Compare(i.RIM), i.ValidAt(now)}); i.withdrawn == "" {
			live = append(live, f)
		} else {
			withdrawn = append(withdrawn, f)
		}
	}
	v := verdict{publisher: p.name}
	if live != nil {
		best := slices.MinFunc(live, compareFits)
		v.nearest = slices.DeleteFunc(live, func(f fit) bool { return compareFits(f, best) > 0 })
	}
	if withdrawn != nil {
		if best := slices.MinFunc(withdrawn, compareFits); live == nil || len(best.mismatches) < len(v.nearest[0].mismatches) {
			v.withdrawn = best.issue
		}
	}
	return v
}

// conflictsWith reports whether both have issues, and no two of them go together.
func (v verdict) conflictsWith(other verdict) bool {
	for _, a := range v.nearest {
		if slices.ContainsFunc(other.nearest, func(b fit) bool { return !a.Overlaps(b.RIM) }) {
			return false
		}
	}
	return v.nearest != nil && other.nearest != nil
}

// worst returns the part's fit with the publisher that it satisfies least, unless one has no live RIM for it.
func (p part) worst() (worst fit, found bool) {
	for i, v := range p.verdicts {
		if v.nearest == nil {
			return fit{}, false
		} else if i == 0 || compareFits(v.nearest[0], worst) > 0 {
			worst = v.nearest[0]
		}
	}
	return worst, true
}

// The values of the claim measres. Some of NVIDIA's policies forgive a failure at certain indexes,
// so a comparison that could not be made has another word.
const (
	measurementsMatch  = "success"
	measurementsDiffer = "fail"
	notCompared        = "not-run"
)

func (c *comparison) result() string {
	if c.conflict || c.device.Problem != "" {
		return notCompared
	}
	result := measurementsMatch
	for _, p := range c.parts {
		if worst, found := p.worst(); !found {
			return notCompared
		} else if worst.mismatches != nil {
			result = measurementsDiffer
		}
	}
	return result
}

// reasons tells all that stands against the device.
func (c *comparison) reasons() (reasons []string) {
	if c.device.Problem != "" {
		reasons = append(reasons, c.device.Problem)
	}
	if c.conflict {
		reasons = append(reasons, "the RIMs of the driver and the VBIOS have an active index in common")
	}
	for _, p := range c.parts {
		for _, v := range p.verdicts {
			reasons = append(reasons, v.reasons(p.need[0])...)
		}
	}
	return reasons
}

func (v verdict) reasons(id string) (reasons []string) {
	subject := "the RIM " + id
	if v.publisher != "" {
		subject += " of " + v.publisher
	}
	if v.withdrawn != nil {
		reasons = append(reasons, fmt.Sprintf("%s is no longer live: %s", subject, v.withdrawn.withdrawn))
	} else if v.nearest == nil {
		reasons = append(reasons, subject+" is missing; get it from NVIDIA, and release it or give it with --rim")
	}
	if v.nearest == nil {
		return reasons
	}
	f, indexes := v.nearest[0], []string{}
	for _, m := range f.mismatches {
		indexes = append(indexes, strconv.Itoa(m.Index))
	}
	if len(indexes) > 0 {
		reasons = append(reasons, fmt.Sprintf("the report differs from %s at index %s", subject, strings.Join(indexes, ", ")))
	}
	if !f.valid {
		reasons = append(reasons, fmt.Sprintf("the certificates of %s are valid only from %s to %s", subject, printable.Time(f.NotBefore), printable.Time(f.NotAfter)))
	}
	return reasons
}

// findings returns one finding for each RIM, and one for each index that differs.
func (c *comparison) findings() (findings []Finding) {
	for _, p := range c.parts {
		for _, v := range p.verdicts {
			f := Finding{Name: p.need[0], Outcome: "missing"}
			var mismatches []rim.Mismatch
			if v.nearest != nil {
				mismatches = v.nearest[0].mismatches
				f.Outcome, f.Sources = map[bool]string{true: "match", false: "mismatch"}[mismatches == nil], v.nearest[0].sources()
			} else if v.withdrawn != nil {
				f.Outcome, f.Sources = v.withdrawn.withdrawn, v.withdrawn.sources()
			}
			f.Hints = v.reasons(p.need[0])
			findings = append(findings, f)
			for _, m := range mismatches {
				index := Finding{Name: fmt.Sprintf("%s index %d", f.Name, m.Index), Outcome: "mismatch", Claimed: m.Measured, Expected: anyList(m.Expected)}
				if m.Measured == "" {
					index.Claimed, index.Hints = nil, []string{"the report has no such measurement"}
				}
				findings = append(findings, index)
			}
		}
	}
	return findings
}

func anyList(texts []string) (list []any) {
	for _, text := range texts {
		list = append(list, text)
	}
	return list
}

// withRIMs returns the attester with the claims that RIMs give, and its own comparison. That is empty
// for evidence that is no device's own report. With all set, the evidence's other devices get the claims too.
func (a *Attester) withRIMs(v *view, now time.Time, all bool) (*Attester, *comparison) {
	if a.device.Measured == nil {
		return a, &comparison{device: &rim.Device{}}
	}
	with, proof := *a, *a.proof
	with.proof, proof.Devices = &proof, slices.Clone(proof.Devices)
	var own *comparison
	for i, device := range proof.Devices {
		isOwn := device.Measured == a.device.Measured
		if !all && !isOwn {
			continue
		}
		c := v.compare(device.Measured, a.rims, now)
		device.Claims, device.Debug = maps.Clone(device.Claims), c.result() != measurementsMatch
		c.addClaims(device.Claims)
		if proof.Devices[i] = device; isOwn {
			with.device, own = device, c
		}
	}
	if !with.device.Debug {
		proof.Checks = append(slices.Clip(proof.Checks), "rim")
	}
	return &with, own
}

// names returns the names whose releases bear on the comparison, if only by a revocation.
func (c *comparison) names() (all []string) {
	for _, p := range c.parts {
		all = append(all, p.name())
	}
	return all
}

// noteRIMs adds what a policy's own reasons and reads do not show.
func (r *Result) noteRIMs(c *comparison) {
	reasons := c.reasons()
	r.Reasons = append(reasons, r.Reasons...)
	if reasons != nil && r.Status == Affirming {
		r.Unchecked = append(r.Unchecked, "rim")
	}
	// The name that lists a RIM stands for its parts.
	r.UnreadValues = slices.DeleteFunc(r.UnreadValues, func(name string) bool { return rim.IssueOfName(name) != "" })
}

// namesRead returns the names of the store that the comparison went by.
func (c *comparison) namesRead() (read []string) {
	for _, p := range c.parts {
		if p.stored {
			read = append(read, p.name())
		}
	}
	return read
}
