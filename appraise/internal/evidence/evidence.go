package evidence

import (
	"crypto"
	"crypto/x509"
	"time"

	"github.com/rvctl/rvctl/internal/rim"
	"github.com/rvctl/rvctl/internal/trustee"
)

// A Verifier checks one kind of evidence and returns what it proves. A bad
// signature, chain or binding is a refusal (see package fault); evidence that
// cannot be read is a plain error. It is safe for concurrent use.
type Verifier func(evidence []byte, opts Options) (*Result, error)

// Options is what a verifier knows besides the evidence. Each kind reads the
// fields that concern it.
type Options struct {
	// Time is when certificates, collateral and tokens must be valid. Zero is now.
	Time time.Time

	// ReportData and InitData are the values that the evidence must be bound to,
	// after any hashing and before any padding. Nil is not given and not checked.
	ReportData []byte
	InitData   []byte

	// Certs completes the evidence's certificate chain. None becomes a root.
	Certs []*x509.Certificate
	// CRLs are AMD's revocation lists. If there are any, one must cover the chain.
	CRLs []*x509.RevocationList
	// Collateral is Intel's TCB information and revocation lists, as JSON.
	Collateral []byte

	// Keys are the pinned keys, one of which must have signed the evidence.
	Keys []crypto.PublicKey
	// Issuer and Audience are what another verifier's token must name.
	Issuer, Audience string

	// Trustee selects the names and encodings of the claims.
	Trustee trustee.Version

	// TestRoots, if not empty, replaces AMD's and Intel's roots. It is for this
	// module's tests: no flag and no top-level package may let a user set it.
	TestRoots []*x509.Certificate
}

// Now returns the time at which validity is checked.
func (o Options) Now() time.Time {
	if o.Time.IsZero() {
		return time.Now()
	}
	return o.Time
}

// A Result is what verified evidence proves.
type Result struct {
	// Claims is what Trustee's verifier of this kind returns, "report_data" and
	// "init_data" included. Values are strings, booleans, json.Number, []any and
	// map[string]any.
	Claims map[string]any
	// Devices takes the place of Claims in evidence about GPUs and switches.
	Devices []Device

	// Digests holds the measurements as bytes, whichever way Claims spells them:
	// "measurement" and "host_data" for SNP; "mr_td", "mr_config_id" and "rtmr_0"
	// to "rtmr_3" for TDX; "pcr00" to "pcr23" for a TPM.
	Digests map[string][]byte

	// Debug is set if the host can read or change the guest.
	Debug bool
	// VMPL is the privilege level, 0 to 3, that an SNP report was requested for.
	// Above 0 the requester may not be the measured code; Trustee refuses those.
	VMPL uint32
	// FreshnessChecked is set if the evidence is bound to Options.ReportData.
	FreshnessChecked bool
	// InitDataChecked is set if the evidence is bound to Options.InitData.
	InitDataChecked bool
	// TCB is nil for kinds whose vendor publishes no rating of the platform. That
	// includes SNP, whose certified patch levels are claims for the policy to judge.
	TCB *TCB

	// Checks names the checks that ran and passed, in order, and no others.
	Checks []string
	// Unchecked names what else a relying party might take for checked.
	Unchecked []string
}

// A Device is one of the devices that a piece of evidence speaks of.
type Device struct {
	// Class is Trustee's word for it: "gpu" or "switch".
	Class  string
	Claims map[string]any
	Debug  bool
	// Measured is set for a device's own report, which is still to be compared with RIMs.
	Measured *rim.Device
}

// Passed records that a check ran and passed.
func (r *Result) Passed(check string) {
	r.Checks = append(r.Checks, check)
}

// TCB is the vendor's rating of the platform's firmware and microcode.
type TCB struct {
	// Checked is false if there was no collateral; the other fields are then empty.
	Checked bool
	// Status is Intel's word, such as UpToDate, SWHardeningNeeded or OutOfDate.
	Status string
	// Advisories lists the security advisories that apply.
	Advisories []string
}

// UpToDate is the one TCB status that needs no further thought.
const UpToDate = "UpToDate"
