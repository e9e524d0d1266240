package contrast

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/export/guests"
)

// A list is one of the lists under ReferenceValues.
type list struct {
	name  string
	shape guests.Shape
	// digests are the fields that an entry must have, in hex.
	digests []guests.Field
}

var lists = []list{
	{"snp", guests.Shape{
		Launch:   guests.Measurement,
		Platform: []guests.Field{guests.Bootloader, guests.TEE, guests.SNP, guests.Microcode},
	}, []guests.Field{guests.Measurement}},
	{"tdx", guests.Shape{
		Launch: guests.MRTD, Software: rtmrFields, Platform: []guests.Field{guests.MRSeam, guests.XFAM},
	}, slices.Concat([]guests.Field{guests.MRTD}, rtmrFields, []guests.Field{guests.MRSeam, guests.XFAM})},
}

// measured returns the fields that tell one guest from another.
func (l list) measured() []guests.Field {
	return append([]guests.Field{l.shape.Launch}, l.shape.Software...)
}

var rtmrFields = []guests.Field{guests.RTMR0, guests.RTMR1, guests.RTMR2, guests.RTMR3}

// memberOf returns the name of a field in an entry, or in its MinimumTCB.
func memberOf(f guests.Field) string {
	return map[guests.Field]string{
		guests.Measurement: "TrustedMeasurement", guests.MRTD: "MrTd", guests.MRSeam: "MrSeam", guests.XFAM: "Xfam",
		guests.Bootloader: "BootloaderVersion", guests.TEE: "TEEVersion", guests.SNP: "SNPVersion", guests.Microcode: "MicrocodeVersion",
	}[f]
}

// An entry is an item of a list. Evidence must match all of one entry.
type entry struct {
	object
	// digests is in lower-case hex, and "" where the entry has none or one that cannot match.
	digests map[guests.Field]string
	product string
	tcb     object
}

// rtmrsMember follows the manifest: older releases of Contrast misspell the name.
func (e entry) rtmrsMember() string {
	if e.has("Rtrms") {
		return "Rtrms"
	}
	return "Rtmrs"
}

func (l list) parse(o object) (entry, error) {
	e := entry{object: o, digests: map[guests.Field]string{}}
	var rtmrs []string
	if err := cmp.Or(o.read("ProductName", &e.product), o.read("MinimumTCB", &e.tcb), o.read(e.rtmrsMember(), &rtmrs)); err != nil {
		return e, err
	}
	if len(rtmrs) > len(rtmrFields) {
		return e, fmt.Errorf("%s has more than %d items", e.rtmrsMember(), len(rtmrFields))
	}
	for _, f := range l.digests {
		var digest string
		if i := slices.Index(rtmrFields, f); i < 0 {
			if err := o.read(memberOf(f), &digest); err != nil {
				return e, err
			}
		} else if i < len(rtmrs) {
			digest = rtmrs[i]
		}
		e.digests[f] = readDigest(f, digest)
	}
	return e, nil
}

func readDigest(f guests.Field, text string) string {
	if text = strings.ToLower(text); text != hex.EncodeToString(f.NoMatch()) {
		return text
	}
	return ""
}

// render never leaves a digest empty, which has switched its check off in Contrast.
func (l list) render(e entry) object {
	o := e.object
	var rtmrs []string
	for _, f := range l.digests {
		digest := cmp.Or(e.digests[f], hex.EncodeToString(f.NoMatch()))
		if slices.Contains(rtmrFields, f) {
			rtmrs = append(rtmrs, digest)
		} else {
			o = o.with(memberOf(f), digest)
		}
	}
	if rtmrs != nil {
		o = o.with(e.rtmrsMember(), rtmrs)
	}
	if e.tcb != nil {
		o = o.with("MinimumTCB", e.tcb)
	}
	return o
}

func (e entry) withDigest(f guests.Field, digest string) entry {
	e.digests = maps.Clone(e.digests)
	e.digests[f] = digest
	return e
}

// raiseTCB never lowers a minimum, which is the operator's to set.
func (e entry) raiseTCB(f guests.Field, version uint8) entry {
	var have *uint8
	if err := e.tcb.read(memberOf(f), &have); err != nil || have == nil || *have < version {
		e.tcb = e.tcb.with(memberOf(f), version)
	}
	return e
}

// forLaunch makes a copy of another guest's entry fit a launch measurement.
func (e entry) forLaunch(launch guests.Item) entry {
	// With APEIP, Contrast would derive and accept the measurement for every other vCPU count.
	e.object = e.without("APEIP")
	if vcpus, err := strconv.Atoi(launch.Measurement.Parameters["vcpus"]); err == nil && e.has("CPUs") {
		e.object = e.with("CPUs", vcpus)
	}
	return e
}

// settings returns what of an entry is the operator's own, as a key for comparison.
func (l list) settings(e entry) string {
	e.object, e.digests, e.tcb = e.without("APEIP").without("CPUs").without("MinimumTCB"), nil, nil
	return string(encode(l.render(e)))
}
