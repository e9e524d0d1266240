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
//
// # Shapes of a bundle
//
// [ParseBundles] reads all that the importer of the Anolis Trustee reads:
//
//   - an envelope at dsseEnvelope, content.dsseEnvelope or sourceBundle, or at
//     either of the first two under sourceBundle;
//   - log entries in verificationMaterial, at the top or under sourceBundle;
//   - a bare envelope, a bare manifest or a bare SLSA statement;
//   - an array or JSON lines of these. Each distinct payload must verify by itself.
//
// # Kinds of log entry
//
// In Rekor v1, rvctl writes dsse 0.0.1. It also verifies intoto 0.0.2, and
// hashedrekord 0.0.1 over the envelope's pre-authentication encoding (PAE).
// intoto 0.0.1 records no signature, so it cannot be bound to one and is refused.
//
// In Rekor v2 and the embedded log, rvctl writes hashedrekord 0.0.2 over the PAE.
// It also verifies dsse 0.0.2, which it writes under the name rv-release-tool.
//
// # Values
//
// Measurements may be empty only if there are values, and the importer of the Anolis
// Trustee refuses such a release. It reads only measurements and schemaVersion, so a
// copied digest reaches it as the kind digest, and not under values.
//
// A list gives one value for
// each item, and {"min": N} under a patch level's name stands for N to 255. An
// empty list, null and numbers from 2^53 up are refused.
//
// # SLSA statements
//
// The payload type is application/vnd.in-toto+json or
// application/vnd.in-toto.provenance+json, and predicateType must contain "slsa".
// Each subject counts as a release, whose version is
// predicate.invocation.environment.artifactVersion. An import by itself takes a
// statement with an artifactType and one subject besides artifact-index-hash. Any
// other statement needs a list, which says which subject to take and its name.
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
