// Package manifest reads and writes rvctl's documents. It does no I/O and
// trusts nothing: what it returns is well-formed, not verified.
//
// A [Manifest] lists the measurements of one release, a [Revocation] takes
// a release back, and an [Index] lists those of one repository. Each is the payload
// of a [Bundle], which adds signatures and transparency log entries. A bundle of
// older Trustee tools holds SLSA provenance instead, which package verify reads.
//
// To act on a bundle from someone else, pass what [ParseBundles] returns to
// package verify, and take the values from there.
//
// A manifest's bytes are canonical (RFC 8785) and hold no clock, path or host
// name, so the same artifacts always give the same payload.
package manifest

// The DSSE payload types.
const (
	ReleaseType    = "application/vnd.trustee.rv.release+json"
	RevocationType = "application/vnd.rvctl.revocation+json"
	IndexType      = "application/vnd.rvctl.index+json"
	StatementType  = "application/vnd.in-toto+json"
)

// Limits, each checked before the work it bounds.
const (
	maxSigners    = 32
	maxEntries    = 256 // in one bundle; eight logs for each signer
	maxTimestamps = 32  // for one signature
	maxDocuments  = 256 // in one array or file of JSON lines

	maxListed   = 50_000    // releases and revocations in one index
	maxSequence = 1<<53 - 1 // the largest number that canonical JSON holds
)
