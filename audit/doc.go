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
// Whether a bundle is trusted is decided by verify.Policy.Verify alone.
package audit
