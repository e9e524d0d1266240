package trustee

// What each version's reference value provider (RVPS) does.

// TakesOnlyStrings reports whether every reference value must be a list of strings.
func (v Version) TakesOnlyStrings() bool { return v == V013 }

// QueriesByName reports whether a query names one value, with no way to list them all.
func (v Version) QueriesByName() bool { return v.AtLeast(V016) }

// Merges reports whether registering a list of strings adds to the list that the
// name has, rather than replacing it.
func (v Version) Merges() bool { return v == Anolis }

// Deletes reports whether a name can be deleted.
func (v Version) Deletes() bool { return v == Anolis }
