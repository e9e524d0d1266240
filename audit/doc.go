// Package audit asks a transparency log the questions that a bundle alone cannot
// answer: is the entry still in the log, has the log only grown, and what else
// has this key signed.
//
// An [Auditor] reads the logs that its caller names, and no others. Their keys
// come from the trust policy. Each audit returns a [Report] of the checks that
// ran; [Report.Err] is a refusal if a log lied, and is none if one was only out
// of reach. The Auditor remembers the largest checkpoint of each log in a file,
// which it advances last. Beside that file it saves what shows a fork or a
// rollback, for [Auditor.Evidence] to check on any other machine.
//
// [Auditor.Pack] and [OpenPack] carry bundles, checkpoints and proofs across an
// air gap.
//
// # Steps of a release's audit
//
// These are the words in [Step.Step]:
//
//	value        the expected value is in the signed payload
//	signer       the signer is trusted, and may set these names
//	binding      the entry is bound to payload, signature and key
//	checkpoints  the bundle's checkpoint and the latest are signed
//	entry        the entry is in the live log at its index
//	inclusion    the inclusion proof holds
//	consistency  the bundle's checkpoint is consistent with the latest
//	history      the latest is consistent with the last one seen
//	current      the log does not stay behind, and its cosignatures are recent
//
// If the trust policy refuses a bundle, no log is contacted for it. Of a release
// in several logs, at least one must be named. A new shard or a new key passes as
// a first sight. A log that lacks the cosignatures which an audited publisher
// needs is [Incomplete], even if another publisher needs none.
//
// # Scans
//
// [Auditor.Signer] proves every entry to be in the signed tree. It does not use
// Rekor v1's search index, from which the server could leave entries out. It
// recognises an identity only in the kinds of entry that can record a release:
// dsse, hashedrekord and intoto 0.0.2. Its position and findings are kept in the
// folder StateFile + ".scans".
//
// # Trust
//
// Whether a bundle is trusted is decided by verify.Policy.Verify alone.
package audit
