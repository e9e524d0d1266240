// Package rekor writes to, reads from and checks transparency logs: Rekor v1,
// Rekor v2, and an embedded log with the tiles and entries of Rekor v2.
//
// Checking is pure. A [Log] is a log's key, which must come from the caller's
// own trusted root. [Log.Prove] shows that an entry is in that log, and
// [ParseBody] says what the entry is about. Both are needed: a real entry
// about something else proves nothing.
//
// A [Writer] appends a signature to a log. Appending the same one again
// returns the first entry, so a failed upload can always be repeated.
//
// A [Reader], from [OpenReader], reads any of the three, and proves what it
// returns against a checkpoint that the caller has opened. It looks for a log's
// tiles at the given URL, and then under its /api/v2/.
//
// An error that says a log or an entry is wrong is a refusal with a reason, as
// in package verify. One that says the log could not be reached is not.
package rekor
