// Package match decides whether a guest's claims fit the releases in a store, by the
// rules for images, workloads and constraints in docs/policies.md.
//
// These are the rarer rules, which the manual leaves out:
//
//   - The spellings of one claim, such as pcr08, snp_pcr08 and init_data, count as one name.
//   - A required name that none of the matched versions supplies is missing.
//   - A version that has lost one of its names to a refresh cannot match.
//   - A version of the same id with a larger role also meets a workload's or a constraint's
//     need, if it has that workload's name or a platform name.
//   - Values with no release id match singly, and a matched version's value for the same
//     claim will do in their place.
//   - A version's init data under names of its own choice are alternatives. If it also has
//     a well-known name for this TEE's init data, that alone counts.
//   - Such init data in an image for another TEE is passed over, unless its form is one
//     that only this TEE has.
//   - A publisher that the trust policy has dropped no longer counts for a release id once
//     another publisher has that id.
//   - A name that is not well known, given to rvctl.match, counts as a workload's.
package match
