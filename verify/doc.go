// Package verify is the only road from untrusted bytes to reference values.
//
// Load a [Policy], read bundles with [Fetch] or manifest.ParseBundles, and pass
// each to [Policy.Verify]. A release is verified when its payload type is right,
// enough of one publisher's signers signed these very bytes, and for each of
// them a trusted log's signed checkpoint includes an entry bound to this
// payload, this signature and this key.
//
// The values come from [Verified.All] or [Verified.Select], which also check
// that the publisher may set their names. What those return is the only thing
// that package store takes.
//
// Signatures by strangers and entries from unknown logs are ignored. A keyless
// signer's certificate is checked at each trusted timestamp, or else at Rekor v1's
// time. A log's key is checked at Rekor v1's time, or else at each trusted
// timestamp, or else now.
//
// Keys come from the policy alone, and nothing but [Fetch] opens a connection.
//
// An error that means "checked, and the answer is no" has a [Reason]. Any other
// is [Retryable], or means that the input could not be read.
package verify

import "github.com/rvctl/rvctl/internal/fault"

// Reason returns the stable word, such as "untrusted-signer", that says why err
// is a refusal, or "" if it is none. It serves for the errors of every rvctl package.
func Reason(err error) string { return fault.Reason(err) }

// Retryable reports whether the work was cut short by the network, the disk or its
// context, so that another try may succeed. It too serves for every rvctl package.
func Retryable(err error) bool { return fault.Status(err) == fault.StatusUnfinished }
