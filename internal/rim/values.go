package rim

import (
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
)

// In a release, a RIM is these values:
//
//	nvidia_driver_rim                         the seal
//	nvidia_rim.ID.ISSUE.valid_FROM_UNTIL      the digest that NVIDIA signed
//	nvidia_rim.ID.ISSUE.index_7               each alternative
//
// The seal is a digest of all the others, its parts, and ISSUE is the start of the seal.
// So two issues never mix, and a RIM that has lost a value is known to have.
const (
	partPrefix  = "nvidia_rim."
	issueDigits = 12
	timeLayout  = "20060102T150405Z"
)

// A Value is one of the reference values that carry a RIM.
type Value struct {
	Name string
	// Label tells it from the RIM's other values, some of which have the same name.
	Label  string
	Digest string
}

// Values returns the seal, and then its parts.
func (r *RIM) Values() []Value {
	seal := r.seal()
	values := []Value{{Name(r.ID), Name(r.ID), seal}}
	for _, part := range r.parts() {
		part.Name = partPrefix + r.ID + "." + seal[:issueDigits] + "." + part.Name
		values = append(values, part)
	}
	return values
}

// parts returns the parts with only the ends of their names.
func (r *RIM) parts() []Value {
	valid := "valid_" + r.NotBefore.Format(timeLayout) + "_" + r.NotAfter.Format(timeLayout)
	parts := []Value{{valid, valid, r.Digest}}
	for _, index := range slices.Sorted(maps.Keys(r.Hashes)) {
		for n, hash := range r.Hashes[index] {
			part := Value{Name: "index_" + strconv.Itoa(index), Digest: hash}
			if part.Label = part.Name; n > 0 {
				part.Label += "_alternative_" + strconv.Itoa(n)
			}
			parts = append(parts, part)
		}
	}
	return parts
}

// seal sorts the lines, since a store does not keep the order of a name's values.
func (r *RIM) seal() string {
	var lines []string
	for _, part := range r.parts() {
		lines = append(lines, fmt.Sprintf("%s %s\n", part.Name, part.Digest))
	}
	slices.Sort(lines)
	sum := sha512.Sum384([]byte(r.ID + "\n" + strings.Join(lines, "")))
	return hex.EncodeToString(sum[:])
}

// IssueOfSeal returns the issue that the names of a seal's parts have.
func IssueOfSeal(seal string) string { return seal[:min(len(seal), issueDigits)] }

// IssueOfName returns the issue of a part's name, and "" for any other name.
func IssueOfName(name string) string {
	_, issue, _ := splitName(name)
	return issue
}

func splitName(name string) (id, issue, end string) {
	rest, isPart := strings.CutPrefix(name, partPrefix)
	if !isPart {
		return "", "", ""
	}
	fields := strings.Split(rest, ".") // a driver's id has dots too
	n := len(fields)
	if n < 3 || len(fields[n-2]) != issueDigits {
		return "", "", ""
	}
	return strings.Join(fields[:n-2], "."), fields[n-2], fields[n-1]
}

// FromValues puts a RIM together again. Unless it is whole, it is good only for naming it.
func FromValues(seal string, parts []Value) (r *RIM, whole bool) {
	r = &RIM{Hashes: map[int][]string{}}
	for _, part := range parts {
		var end string
		r.ID, _, end = splitName(part.Name)
		// What cannot be read is left out or left zero, and so breaks the seal.
		if times, ok := strings.CutPrefix(end, "valid_"); ok {
			from, until, _ := strings.Cut(times, "_")
			r.Digest = part.Digest
			r.NotBefore, _ = time.Parse(timeLayout, from)
			r.NotAfter, _ = time.Parse(timeLayout, until)
		} else if index, err := strconv.Atoi(strings.TrimPrefix(end, "index_")); err == nil && !slices.Contains(r.Hashes[index], part.Digest) {
			r.Hashes[index] = append(r.Hashes[index], part.Digest)
		}
	}
	return r, len(r.Hashes) > 0 && r.seal() == seal
}
