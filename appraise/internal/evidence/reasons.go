package evidence

// The reasons for which hardware evidence is refused.
const (
	BadSignature       = "bad-signature"        // the signed bytes or the signature were changed
	UntrustedRoot      = "untrusted-root"       // the chain does not end at the vendor's root
	UntrustedKey       = "untrusted-key"        // the signing key is not a pinned one
	BadChain           = "bad-chain"            // a certificate is not signed by the next, or has another purpose
	CertificateExpired = "certificate-expired"  // or is not valid yet
	CertificateRevoked = "certificate-revoked"  // a revocation list names it
	WrongCertificate   = "wrong-certificate"    // it is for another chip, key type or TCB version
	BadCollateral      = "bad-collateral"       // revocation lists or TCB information are forged or for another platform
	CollateralExpired  = "collateral-expired"   // or are not valid yet
	UntrustedPlatform  = "untrusted-platform"   // the quoting enclave or TDX module is not Intel's
	TCBUnsupported     = "tcb-unsupported"      // the platform is below every level that Intel rates
	TCBRevoked         = "tcb-revoked"          // Intel has revoked the platform's level
	WrongVMPL          = "wrong-vmpl"           // the report was not requested at the required privilege level
	EventLogMismatch   = "event-log-mismatch"   // the log does not replay to the quoted registers
	HCLMismatch        = "hcl-mismatch"         // the hardware report does not vouch for the vTPM's key
	PCRMismatch        = "pcr-mismatch"         // the PCR values are not the quoted ones
	ReportDataMismatch = "report-data-mismatch" // the evidence answers another challenge
	InitDataMismatch   = "init-data-mismatch"   // the guest was started with other init data
)
