// Package contrast merges a store's values into the manifest of Contrast, the
// confidential containers platform of Edgeless Systems.
//
// The manifest says which hosts are acceptable, and the store which guests. So a
// new entry is a copy of one that the manifest has, with a release's digests in it.
//
// Members that this package does not know keep their order and their values, and merging
// again changes nothing. A list that the manifest lacks is not added. An entry with no
// measurement serves as the pattern for copies. A measurement for one product, such as
// EPYC-Milan, copies only that product's entries, and sets CPUs where an entry has it.
//
// Each combination of the kind tdx gets an entry of its own. What a release lacks comes
// from other releases, as package guests says, and then from the manifest, but never an
// RTMR of another release. An entry that mixes the store's digests as no live release does
// is removed.
package contrast
