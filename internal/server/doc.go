// Package server stands in for Trustee's reference value provider and its
// Attestation Service, over REST and gRPC.
//
// This package has the listeners, and the one gate that checks who is calling and
// bounds time and concurrency before a body is read (gate.go). Each API is a
// sub-package that implements [api.API], and is listed in [New].
//
// Under --close-reads, health, reflection, the key set, the certificate and the guests'
// routes stay open. The limits in gate.go protect memory, not fairness: a slow client
// keeps its place until its time is up.
//
// A write is verified under the store's pinned trust policy, or else under the trust flags,
// whose files are read again each time. It can never roll a release back. A sample message
// adds to a name over REST and for Anolis. Otherwise it replaces the name's unsigned
// values, and never its signed ones.
//
// A REST error is application/problem+json, with a reason and a detail. Over gRPC, a refusal
// is ABORTED, and its message starts with the reason.
//
// Anolis's additional_data in a request is accepted, and is left out of the token.
//
// Most versions of the KBS take an https:// address in trusted_jwk_sets for an OpenID
// provider, which this server is not. So its key set reaches a KBS as a file.
package server
