// Package kbsapi speaks the protocol of Trustee's Key Broker Service: it gives guests secrets and certificates.
//
// A session keeps a guest's evidence, never a verdict. Each request appraises the claims of
// that evidence again (guest.go), so whatever ends trust in a guest also ends its access.
//
// These are the routes under /kbs/v0, for version 0.4.0 of the protocol:
//
//	POST /auth                    a nonce, which lasts five minutes and serves once, and a cookie
//	POST /attest                  takes evidence, and gives an EAR whatever its status
//	GET  /resource/REPO/TYPE/TAG  a secret, in a JWE
//	GET  /pki/certificate         the certificate and the intermediate as PEM, in a JWE
//	GET  /pki/trust               the document below, to anyone, even under --close-reads
//
// A guest shows its cookie, or its token in the header Attestation or as a bearer. Its key
// is EC with ECDH-ES+A256KW, or RSA with RSA-OAEP-256 or the deprecated RSA1_5. Unlike in
// Trustee, a second attest in one session is refused, as is a device or another verifier's
// token as the primary evidence, and an absent resource gives 404. The log tells which
// resource went to which releases. No secret enters the log, the store or an error.
//
// A guest matches a release only if every submodule is affirming, its primary evidence
// matches one live version in every name that the built-in policy compares, that policy
// finds no fault with its software and nothing contraindicated, and none of those names
// has an insecure value. A resource policy gets data.plugin and data.query beside the path.
//
// The members of pki/trust:
//
//	version       1
//	root          the operator's root
//	present       the intermediate, signed by itself
//	intermediate  the same key, signed by the root
//	policies      each trust policy that the store has pinned, oldest first, with digest,
//	              pinned and policy; or the server's own, if the store pins none
//
// If a value that had expired is renewed, the earlier intermediate returns.
package kbsapi
