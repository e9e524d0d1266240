// Package release is the publisher's side: it measures artifacts into a
// manifest, signs it, logs the signature and writes the bundle.
//
// [ReadFile] reads a release file into a [Spec], and [Spec.Measure] gives its
// manifest. A [Publisher] holds a [Signer] and the logs; its Publish method
// writes the bundle, and [Push] stores that in a registry.
//
// Logging cannot be undone, so all that can be checked is checked before it.
// After a failure at any step the same call finishes the job, with the same
// signature and no second log entry: keys in memory sign deterministically, and
// any other signature is saved before it is uploaded.
//
// # Provenance
//
// A file's provenance must be for the file's digest, whatever the kind computes
// from it. An image's must be for the digest of its manifest or index, and that
// digest is then measured, even if the tag moves meanwhile.
//
// # Differences from rv-release-tool
//
// These hold even when rvctl runs under the name of that script of the Anolis Trustee:
//
//   - A P-384 key signs a SHA-384 digest, where the script signs a SHA-256 one.
//   - release.pub is always derived from the key, never copied from beside it.
//   - In Rekor v2 the entry is a hashedrekord if the key is Ed25519, or if the log
//     refuses dsse, as rekor-tiles 2.3 does. The bundle then has no rekorEntryV2,
//     since the Anolis importer would refuse that kind there.
//   - The bundle is always written, and has the further member sigstoreBundles.
//     The requests, the raw signature and the OCI manifest are not written.
//   - A failed upload is tried five times. A bad push flag or a registry that is
//     down is found before signing.
package release
