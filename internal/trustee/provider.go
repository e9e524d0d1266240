package trustee

import (
	"slices"
	"strings"
)

// What each version's reference value provider (RVPS) does.

// TakesOnlyStrings reports whether every reference value must be a list of strings.
func (v Version) TakesOnlyStrings() bool { return v == V013 }

// QueriesByName reports whether a query names one value, with no way to list them all.
func (v Version) QueriesByName() bool { return v.AtLeast(V016) }

// Merges reports whether registering a list of strings adds to the list that the
// name has, rather than replacing it. The version that merges can also delete a name.
func (v Version) Merges() bool { return v == Anolis }

// DropsExpired reports whether a record is treated as absent once it has expired.
// The other versions never look at the date.
func (v Version) DropsExpired() bool { return !v.AtLeast(V016) }

// A FileShape is how the LocalJson storage lays out its file.
type FileShape int

// The shapes, oldest first.
const (
	HashLists      FileShape = iota // a list of records, each with "hash-value"
	ValueLists                      // a list of records, each with "value"
	EncodedRecords                  // an object from names to records in base64
)

// FileShape returns the shape that the version reads.
func (v Version) FileShape() FileShape {
	switch {
	case v.AtLeast(V019):
		return EncodedRecords
	case v.AtLeast(V014):
		return ValueLists
	}
	return HashLists
}

// ConfigMapKey returns the key under which trustee-operator mounts the file.
func (v Version) ConfigMapKey() string {
	if v.FileShape() == EncodedRecords {
		return "reference_value"
	}
	return "reference-values.json"
}

// Routes are the paths of an admin API for reference values.
type Routes struct {
	// Query lists all names, or reads the one that follows it after a slash.
	Query    string
	Register string
	// Delete is followed by a slash and the name. It is empty where there is no such route.
	Delete string
	// Wraps says that a register message is sent as the string in {"message": …}.
	Wraps bool
}

// GatewayRoutes returns the routes of the Anolis gateway.
func GatewayRoutes() Routes { return anolisRoutes("/api") }

func anolisRoutes(prefix string) Routes {
	return Routes{Query: prefix + "/rvps/query", Register: prefix + "/rvps/register", Delete: prefix + "/rvps/delete", Wraps: true}
}

// KBSRoutes returns the routes of the version's KBS, if it has any.
func (v Version) KBSRoutes() (routes Routes, ok bool) {
	if v == Anolis {
		return anolisRoutes("/kbs/v0"), true
	}
	return Routes{Query: "/kbs/v0/reference-value", Register: "/kbs/v0/reference-value"}, v.AtLeast(V014)
}

// flatClaimRoots start the names of the simple broker's claims.
var flatClaimRoots = []string{
	"report_data", "init_data", "runtime_data_claims", "init_data_claims",
	"sample", "sampledevice", "snp", "tdx", "sgx", "azsnpvtpm", "aztdxvtpm",
	"cca", "csv", "se", "tpm", "hygondcu", "hygontpm", "system",
}

// PassesWithout reports whether a policy that comes with the version skips a
// check when name is absent. The simple broker's default looks each claim up under
// the claim's own name, and passes one that it does not find. The EAR defaults fail it.
func (v Version) PassesWithout(name string) bool {
	root, _, _ := strings.Cut(name, ".")
	return !v.AtLeast(V016) && slices.Contains(flatClaimRoots, root)
}
