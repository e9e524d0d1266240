// Package store keeps reference values with their evidence and history.
//
// Values enter through [Store.Import], which takes only what package verify
// selected, and is all or nothing. [Store.List] gives each value with the
// release, signers and log entries behind it, and [Resolve] turns those into
// what an attestation policy sees.
//
// Nothing is ever erased: a value that is replaced, revoked or deleted stays on
// record, and [Store.History] tells when and why.
//
// Versions, minimum versions and revocations belong to one publisher. Names and
// signers that a trust policy has once listed together stay one publisher for good.
//
// A store is a SQLite file or a PostgreSQL database, and any number of
// processes may use it at once.
//
// # Versions
//
// An expired value still stands against a refresh to a lower version,
// and a withdrawn one does not. With AllowRollback a refresh lowers the minimum
// version to its own, and an add leaves it. A release that an index has superseded
// can be let in the same way, but only until the next index is synced.
//
// # Publishers
//
// A bundle that two publishers signed is stored once for each. When an
// identity gains conditions on its job, its releases, minimum versions and
// revocations go with it.
//
// # Time
//
// The history has the clock of the machine that made each change. Nothing is ever removed from it.
//
// # SQLite
//
// A reader waits only while a writer commits, or writes more than its cache
// holds. Writers wait for a copy to end.
//
// # PostgreSQL
//
// Each read sees one snapshot and never waits for a writer. An open store
// connects again by itself. If the connection drops during a commit, the import may
// or may not have happened, and is safe to repeat.
//
// # Upgrades
//
// Format version 1 did not record which keys of an unnamed publisher belong
// together. The upgrade takes that from the pinned policies, or else from
// Options.Policy or the policy of the next import.
package store
