// Package measure computes reference values from artifacts.
//
// [Kinds] lists what can be measured. [Measure] gives the values of one artifact,
// [ForRelease] gives them in the form that a manifest signs, and [Again] checks an
// artifact against what a manifest recorded. No clock, path or host name enters
// a measurement: the same inputs give the same bytes everywhere.
//
// # Input
//
// A file that changes while it is read is an error. So is a folder, FIFO or
// character device in place of a file, but /dev/null is an empty file. Only the
// kinds disk, dm-verity and binary take a disk image. The path "-" does not serve
// for PE images, folders and disk images. The wording of a [Step] is for people
// and may change.
//
// A measurement of rv-release-tool records no kind, so [Again] tries a folder as
// model-dir in each scheme, and a file as binary and then as uki.
//
// # Where the kinds follow or leave other tools
//
// In mode snp:svsm, sev-snp-measure leaves x87_fcw zero, and so does the kind snp.
// The flag legacy-fpu gives that tool's values up to 0.0.9, and legacy-rdx those up
// to 0.0.12. It lacks the newest versions of QEMU's models, such as EPYC-Genoa-v2,
// which here have the signature of their model. It also takes SNP firmware without
// SEV metadata, which is refused here.
//
// systemd-measure 257.13 swaps .hwids and .dtbauto, and so differs from its own
// stub. The kind pcr11 follows the stub.
//
// The kinds initdata and policy cut or pad a digest to its field as Trustee does.
// A manifest calls any 32 bytes sha256 and any 48 bytes sha384, however they came
// about. PCR 8 is the SHA-256 of 32 zero bytes and the digest's first 32.
//
// The kind model-dir does not normalise names, so a copy that changes their Unicode
// form has another value. Empty folders do not count.
//
// The kinds disk and dm-verity read only the top block of a stored hash tree.
//
// In the kind tdx, tdx_combination is the SHA-384 of the bytes of RTMR 1 and RTMR 2,
// and tdx_combination_mr_td that of MRTD, RTMR 1 and RTMR 2. A guest that sends no
// event log is judged by the registers, which cover all that tdvfkernel and
// tdvfkernelparams do. Trustee's default policy compares those two names with one
// value only, and with several it also goes by the registers alone.
//
// In the kind nvidia-rim, the seal is the SHA-384 of a line with the RIM's id and
// then a line "END VALUE" for each other value, in byte order. END is what follows
// "ISSUE." in the value's name, and ISSUE is the first 12 digits of the seal.
//
// # Adding a kind
//
// Write one file with a function that returns its [Kind], and add a row to kinds
// in kinds.go. Give each value every parameter that it depends on, since that is
// all [Again] has to go on. Put known answers from another tool in testdata.
package measure
