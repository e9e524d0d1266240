package names

import (
	"crypto/sha512"
	"slices"
)

// The names of a digest over the registers of one TDX boot. Each other name holds
// a list of alternatives, so by those alone a guest could take RTMR 1 from one
// boot of a release and RTMR 2 from another.
const (
	Combination     = "tdx_combination"       // of RTMR 1 and RTMR 2
	CombinationMRTD = "tdx_combination_mr_td" // of MRTD, RTMR 1 and RTMR 2
)

// Combined returns the names whose values make up a combination, in order, or nil for any other name.
func Combined(name string) []string {
	switch name {
	case Combination:
		return []string{"rtmr_1", "rtmr_2"}
	case CombinationMRTD:
		return []string{"mr_td", "rtmr_1", "rtmr_2"}
	}
	return nil
}

// Combine returns the value of a combination, or nil if one of its registers is not there.
func Combine(name string, registers map[string][]byte) []byte {
	var joined []byte
	for _, part := range Combined(name) {
		if len(registers[part]) != sha512.Size384 {
			return nil
		}
		joined = slices.Concat(joined, registers[part])
	}
	if joined == nil {
		return nil
	}
	sum := sha512.Sum384(joined)
	return sum[:]
}
