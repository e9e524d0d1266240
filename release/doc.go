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
// # What is checked before logging
//
// Together with the command line, this package logs nothing unless:
//
//   - every artifact was measured, the manifest is valid, and the release has not expired;
//   - the key fits every log, and its signature verifies;
//   - the output folder can be written and holds no other bundle, and the bundle will
//     stay within the size limit;
//   - the registry takes the login and allows a push, and a repository holds no other
//     content under this id and version;
//   - each timestamp is for this signature, and within the certificate's life;
//   - a trusted root, if one is given, has a current key for each log whose checkpoint
//     can be read, and vouches for a keyless signer's certificate and timestamp;
//   - with --import, the policy trusts the signer for these names and enough of the logs,
//     and the store would take the release. The store is not asked about a keyless
//     signature that will get its time only from Rekor v1.
//
// A dry run asks no log, KMS, Fulcio or push target. It still reads an oci-image, or a
// release that is revoked by its id, from the registry, and with --sigstore the TUF repository.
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
