// Package push makes a running Trustee hold a store's live values.
//
// [NewPlan] reads the target and writes nothing. [Plan.Apply] writes, and then
// reads back. Neither touches a name that the store has never had.
//
// Trustee dates a pushed record 12 months ahead. v0.13 to v0.15 drop it then, so each push
// renews every name there. Anolis drops it too, but does not renew a value that is registered
// unchanged, which is what [Options.Renew] is for. From Anolis v1.9, a renewed value that is
// no list fails == for one round trip. A plain push puts back a record that has lapsed.
//
// The target's answers cannot tell v0.16 and v0.17 from later versions, nor over gRPC v0.13
// to v0.15 and Anolis from each other. So a wrong version is not always caught.
//
// A push reaches rvctl serve as unsigned values; import the bundles there instead.
package push
