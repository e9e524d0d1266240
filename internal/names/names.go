// Package names is the table of well-known reference names: those that a policy of
// Trustee, its operator, Anolis or rvctl reads. The built-in policies are made from
// it, exports spell values by it, and a release is checked against it.
package names

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// A Name is one well-known name. One that ends in a dot stands for all that start so.
type Name struct {
	Name string
	// Claim is what the name describes. All spellings of one thing share it.
	Claim string
	Role  Role
	Type  Type
	Need  Need
	// Single marks a name that Trustee's default policy compares with ==, and not with `in`.
	Single bool
	// CoveredBy names the register that an event was extended into, for the digest of an event.
	CoveredBy string
	// Form is the form of init data that the name holds, if it is for one form.
	Form string
	// Uses starts with the kind of guest that the name is most at home with.
	Uses []Use
}

// A Role is the part of a guest that a name describes.
type Role int

// The roles. A name that is not well known counts as Software.
const (
	Software Role = iota
	Launch        // software that makes a release an image
	Platform
	Setting
)

// A Need says when the built-in policy insists on a value.
type Need int

// The needs. Every name is checked if it has a value.
const (
	Optional Need = iota
	Required
	AboveVMPL0 // there, a report may come from code that the measurement does not cover
	IfClaimed  // optional, and passed over for older chips, which lack the claim
)

// A Use is a kind of guest that a name is for.
type Use struct {
	TEE string
	// Rego gives the claim in the built-in policy. It is empty if the table does not pair the two.
	Rego string
}

// A Type is what a name's values can be.
type Type struct {
	name string
	// Sizes lists the lengths in bytes of a value that is written in hex.
	Sizes []int
}

// The types that are not written in hex.
var (
	Any    = Type{}
	Text   = Type{name: "text"}
	Level  = Type{name: "level"} // a patch level: a Number, or {"min": N}
	Number = Type{name: "number"}
	Flag   = Type{name: "flag"}

	sha256, sha384 = bytesOf(32), bytesOf(48)
)

func bytesOf(sizes ...int) Type { return Type{"bytes", sizes} }

// Is compares types, whatever their sizes.
func (t Type) Is(other Type) bool { return t.name == other.name }

// All returns the table.
var All = sync.OnceValue(table)

var byName = sync.OnceValue(func() map[string]*Name {
	index := map[string]*Name{}
	for i, n := range All() {
		index[n.Name] = &All()[i]
	}
	return index
})

// Lookup returns a name's row, or else one that has no uses and allows any value.
func Lookup(name string) Name {
	n := byName()[name]
	if n != nil {
		return *n
	}
	row := Name{}
	if root, _, dotted := strings.Cut(name, "."); dotted && byName()[root+"."] != nil {
		row = *byName()[root+"."]
	}
	row.Name, row.Claim = name, name
	return row
}

// Known reports whether the name is in the table.
func (n Name) Known() bool { return len(n.Uses) > 0 }

// For reports whether the name is for a kind of guest.
func (n Name) For(tee string) bool {
	return slices.ContainsFunc(n.Uses, func(u Use) bool { return u.TEE == tee })
}

// anyPCR finds the number in pcr8, PCR_08, podvm_pcr03 and the like.
var anyPCR = regexp.MustCompile(`(?i)(?:^|[^a-z])pcr[-_.]?(\d\d?)$`)

// Like returns the row that a value is for, by its name or else by the kind that measured it.
func Like(name, kind string) Name {
	if n := Lookup(name); n.Known() {
		return n
	}
	if anyPCR.MatchString(name) {
		kind = "pcrs"
	}
	return Lookup(kindsLike[kind])
}

// GuestKinds returns the kinds of measurement that are for some guests under any name.
func GuestKinds() []string { return slices.Sorted(maps.Keys(kindsLike)) }

// kindsLike has a name with the uses of each kind of measurement that is for some guests only.
var kindsLike = map[string]string{
	"snp": "snp_launch_measurement", "mrtd": "mr_td", "rtmr": "rtmr_0", "pcr11": "pcr11", "pcrs": "pcr00", "disk": "pcr00",
	"initdata": "init_data", "policy": "init_data",
}
