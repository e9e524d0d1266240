package oci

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
//
// A certificate error never leads to plain HTTP.
