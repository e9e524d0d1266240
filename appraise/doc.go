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
//
// # Verdicts
//
// A trust claim is a whole number from -128 to 127. Its tier is affirming from 2, warning
// from 32 and contraindicated from 96, and below zero from -2, -33 and -97. A true boolean
// verdict sets configuration, executables and hardware to 2, and any other sets them to 96.
//
// # Input
//
// A policy finds the claims under the TEE's name as the request spells it. From Trustee
// v0.17, aa.toml and cdh.toml in init_data_claims are parsed, and a Kata policy.rego becomes
// agent_policy_claims. A boolean policy gets flat claims, and also each member of the nested
// input that it names. [Request.At] is what time.now_ns returns, but a token is dated now.
//
// data.reference has a name's live values as a list, or as one value if all its releases
// gave it so. A well-known name that a policy tests with "in" or "==", as Trustee's own
// does, gets the shape that the test needs.
//
// # Explanations
//
// [Policy.Explain] follows values through variables, rules and functions, but not through
// data.releases or a computation such as sprintf. It looks for absent claims only where a
// path is written out. It never changes the result.
package appraise
