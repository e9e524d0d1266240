// Package evidence defines what every kind of attestation evidence has in
// common. Each sub-package verifies one kind and exports a [Verifier].
//
// A verifier is pure: bytes and options in, claims out. It opens no file and no
// connection, and trusts only the vendor's roots or the keys in its options.
//
// # What each kind binds
//
// "Fit" is padded with zeros, or cut, on the right.
//
//	kind     runtime data equals                       init data's digest equals
//	snp      REPORT_DATA, fit to 64 bytes              HOST_DATA, fit to 32
//	tdx      REPORT_DATA, fit to 64                    MRCONFIGID, fit to 48
//	azure    the quote's nonce, exactly; in version 2  the one value extended into PCR 8,
//	         also the start of the HCL's user data     which has 32 bytes
//	tpm      the quote's nonce, exactly, or fit to     as azure
//	         its length if that is 32 or more
//	maa      sevsnpvm: the report data. azurevm: the   sevsnpvm: the host data
//	         nonce in client-payload, exactly. sgx:
//	         the report data or the enclave-held data
//	alibaba  the quote's report data                   MRCONFIGID
//	ear      eat_nonce, or the CPU's report_data       the CPU's init_data
//	nvidia   the report's nonce, or eat_nonce          not checked
//	psa      the nonce                                 refused
//	sample   report_data, exactly                      not checked
//
// Trustee refuses Azure's evidence without runtime data. Here it passes, with
// freshness unchecked, as every other kind does.
//
// The claims are Trustee's, with these differences. SNP's also have vmpl, chip_id
// and, on Turin, reported_tcb_fmc. TDX's lack the three that end in _current, and
// their collateral_expiration_status is always "0". In an event's device_paths,
// network, Fibre Channel and legacy BIOS nodes have the generic form
// Path(type,subtype,hex). NVIDIA's lack the PDIs, which tell how devices are linked.
package evidence
