// Package cosign checks Sigstore bundles that other tools made for an
// artifact: signatures, and in-toto attestations such as SLSA provenance.
// sigstore-go checks signatures, certificates and timestamps, and package rekor
// the log entries. Nothing here opens a connection.
//
// A bundle must pass these checks:
//
//   - The artifact's digest is the one signed, or a subject of the statement.
//   - A trusted key or identity made the signature.
//   - A trusted log's signed checkpoint includes an entry for this content,
//     signature and signer. The log's key must be valid when the entry was made. A
//     Rekor v2 entry has no time, so without a trusted timestamp that means now.
//   - An RFC 3161 timestamp counts if it is from a trusted authority.
//   - A certificate is from a trusted authority, and was valid at each proven time,
//     of which there must be one. If the trusted root lists certificate transparency
//     logs, the certificate must hold a signed timestamp from one of them.
//
// A build's source is the first of resolvedDependencies in SLSA provenance v1. In
// v0.2 it is configSource, or else the first of materials.
package cosign
