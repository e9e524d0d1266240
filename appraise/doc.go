// Package appraise turns attestation evidence into a signed result, in three steps:
//
//  1. [Verify] checks the evidence to its vendor's root or a pinned key, and its
//     binding to runtime data and init data. It opens no file and no connection.
//  2. [Policy.Appraise] holds the claims against [References] in a Rego policy,
//     which is [Builtin] or comes from [Compile]. [Policy.Explain] also says why.
//  3. [Signer.EAR] signs one or more results as an EAT Attestation Result.
//
// Make a Policy, References and a Signer once: each is safe for concurrent use.
//
// Evidence that is genuine but unwanted is no error. It gives a [Result] whose
// Status is not [Affirming], so a caller must look at both.
package appraise
