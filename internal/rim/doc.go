// Package rim reads NVIDIA's reference integrity manifests (RIMs): the signed
// measurements of one driver, VBIOS or switch BIOS.
//
// [Verify] is the only way from a file to a [RIM]. [RIM.Values] and [FromValues]
// carry one through a release, and [Device.Compare] holds a report against RIMs.
//
// # How a report is compared
//
// A RIM counts only for a report with its id, and the report
// must match one issue of it as a whole. For each active index, the report's block with
// the next higher number must equal one of the alternatives. No other block is compared.
// A GPU's index 35 is passed over if the report says that the video decoder NVDEC0 is off.
package rim
