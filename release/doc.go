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
package release
