package rim

import (
	"maps"
	"slices"
)

// A Device is what a verified report has that RIMs speak of.
type Device struct {
	// Needs has the RIMs that it must match: a driver's and a VBIOS's, or a switch's one.
	Needs []Need
	// Blocks holds the report's measurements in hex, by their numbers, which start at 1.
	Blocks map[int]string
	// Unmeasured lists the indexes of parts that are switched off.
	Unmeasured []int
	// Problem, if set, is why the report cannot be compared with any RIM.
	Problem string
}

// A Need is the ids of the RIMs that count for one part of a device. NVIDIA's own is the first.
type Need []string

// A Mismatch is an index at which a report has none of a RIM's alternatives.
type Mismatch struct {
	Index    int
	Measured string // empty if the report lacks the block
	Expected []string
}

// Compare returns the indexes at which the device differs from a RIM, in order.
func (d *Device) Compare(r *RIM) (mismatches []Mismatch) {
	for _, index := range slices.Sorted(maps.Keys(r.Hashes)) {
		measured, present := d.Blocks[index+1]
		if !slices.Contains(d.Unmeasured, index) && (!present || !slices.Contains(r.Hashes[index], measured)) {
			mismatches = append(mismatches, Mismatch{index, measured, r.Hashes[index]})
		}
	}
	return mismatches
}

// Overlaps reports whether an index is active in both RIMs, which then cannot describe one device.
func (r *RIM) Overlaps(other *RIM) bool {
	for index := range r.Hashes {
		if other.Hashes[index] != nil {
			return true
		}
	}
	return false
}
