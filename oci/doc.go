// Package oci keeps documents in OCI registries and OCI layout folders.
//
// A reference has one of two forms, and its tag defaults to "latest":
//
//	oci://REGISTRY/REPOSITORY[:TAG|@sha256:HEX]
//	oci-layout://DIR[:TAG|@sha256:HEX]
//
// For reading, DIR may also be an uncompressed tar file of a layout. A [Repository]
// is the same without a tag, and can also be a layout on a web server.
//
// Registries are reached with Docker's and podman's logins, over HTTPS. One that
// has no TLS gets plain HTTP if it is on loopback or TRUSTEE_OCI_INSECURE is 1 or true.
// A certificate error never leads to plain HTTP.
//
// The package checks that bytes match their digests. It does not decide whether
// to trust them. All functions are safe for concurrent use.
//
// # Documents
//
// A document is one image manifest with the empty config and one layer. These are
// the artifact types that rvctl pushes. A layer's type is the same with "+json",
// except that an envelope's is application/vnd.dsse.envelope.v1+json.
//
//	application/vnd.trustee.rv.release.bundle  a release's bundle
//	application/vnd.rvctl.revocation.bundle    a revocation's bundle, or an array of several
//	application/vnd.rvctl.index.bundle         an index, as a plain Sigstore bundle
//	application/vnd.rvctl.index.claim          an index's payload while its job is at work
//	application/vnd.rvctl.index.dropped        the same after the job gave way
//	application/vnd.trustee.rv.release         a release's payload alone
//	application/vnd.dsse.envelope              a release's envelope alone
//
// A release whose id or version does not fit a tag has the tag _TEXT_HASH, and one
// with no version has release-HEX.
//
// When a registry answers a manifest with 415, or with 400 and MANIFEST_INVALID,
// [Push] sends this in its place, shown without sizes and digests:
//
//	{"config": {"mediaType": "application/vnd.unknown.config.v1+json"},
//	 "layers": [{"mediaType": "application/octet-stream"}],
//	 "annotations": {"io.github.rvctl.artifact-type": "…", "io.github.rvctl.media-type": "…"}}
package oci
