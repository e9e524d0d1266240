// Package snp verifies AMD SEV-SNP attestation reports of Milan, Genoa and Turin
// processors, signed by a chip's key (VCEK) or a cloud provider's (VLEK).
//
// AMD's certificates and the certificate table's layout come from go-sev-guest.
// Its verifier is not used, because v0.15.0 rejects Turin's certificates and
// Genoa's model A0, and reads Turin's patch levels at Milan's offsets. Tests hold
// this package's claims and verdicts to the library's wherever it has them.
package snp

import (
	"crypto/x509"
	"encoding/hex"
	"fmt"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/trustee"
)

// Verify is the [evidence.Verifier] for Trustee's JSON, in its old and new
// layouts, and for a raw report, with or without the host's certificate table.
func Verify(data []byte, opts evidence.Options) (*evidence.Result, error) {
	doc, err := parseEvidence(data)
	if err != nil {
		return nil, fmt.Errorf("SNP evidence: %w", err)
	}
	report, result, err := VerifyReport(doc.raw, doc.certs, opts)
	if err != nil {
		return nil, err
	}
	result.NoteUnread(data, evidenceJSON{})
	for _, other := range doc.others {
		result.SkippedMember("cert_chain." + other)
	}
	if err := result.BindFields(opts, report.ReportData(), "HOST_DATA", report.hostData()); err != nil {
		return nil, err
	}
	version := opts.Trustee
	result.Claims = report.Claims(version.SNPSpelling(), version.SNPBytes)
	if version.SNPClaimsBindings() {
		result.Claims["report_data"] = version.SNPBytes(report.ReportData())
		result.Claims["init_data"] = version.SNPBytes(report.hostData())
	}
	return result, nil
}

// VerifyReport checks a raw report up to AMD's root, with the certificates that
// came with it and those in opts. It checks no binding and sets no claim.
func VerifyReport(raw []byte, certs []*x509.Certificate, opts evidence.Options) (*Report, *evidence.Result, error) {
	if len(raw) != ReportSize {
		return nil, nil, fmt.Errorf("an SNP report has %d bytes, not %d", ReportSize, len(raw))
	}
	report := &Report{raw: [ReportSize]byte(raw)}
	if err := checkVersion(report.uint32(offVersion)); err != nil {
		return nil, nil, fmt.Errorf("SNP evidence: %w", err)
	}
	pool, err := newPool(certs, opts)
	if err != nil {
		return nil, nil, err
	}
	signer, err := pool.findSigner(report, opts.Now())
	if err != nil {
		return nil, nil, err
	}
	report.hasFMC = signer.hasFMC()
	if report.vmpl() > maxGuestVMPL {
		return nil, nil, fault.Refuse(evidence.WrongVMPL, "the SNP report was requested by the host, not by the guest (VMPL %#x)", report.vmpl())
	}
	result := &evidence.Result{
		Digests: map[string][]byte{"measurement": report.measurement(), "host_data": report.hostData()},
		Debug:   report.policy(policyDebug),
		VMPL:    report.vmpl(),
		Checks:  []string{"report-signature", "amd-chain", "certified-tcb"},
	}
	if len(opts.CRLs) > 0 {
		if err := signer.checkRevocation(opts.CRLs, opts.Now()); err != nil {
			return nil, nil, err
		}
		result.Passed("revocation")
	}
	return report, result, nil
}

// Claims returns the claims that Trustee's two SNP verifiers share.
func (r *Report) Claims(spell trustee.Spelling, spellBytes func([]byte) string) map[string]any {
	claims := map[string]any{
		"measurement":           spellBytes(r.measurement()),
		"policy_abi_minor":      spell.Number(r.raw[offPolicy]),
		"policy_abi_major":      spell.Number(r.raw[offPolicy+1]),
		"policy_smt_allowed":    spell.Flag(r.policy(policySMT)),
		"policy_migrate_ma":     spell.Flag(r.policy(policyMigrationAgent)),
		"policy_debug_allowed":  spell.Flag(r.policy(policyDebug)),
		"policy_single_socket":  spell.Flag(r.policy(policySingleSocket)),
		"platform_smt_enabled":  spell.Flag(r.platform(platformSMT)),
		"platform_tsme_enabled": spell.Flag(r.platform(platformTSME)),
		"chip_id":               hex.EncodeToString(r.chipID()),
		"vmpl":                  spell.Number(uint8(r.vmpl())),
	}
	for _, part := range tcbLayout(r.hasFMC) {
		claims["reported_tcb_"+part.name] = spell.Number(r.reportedTCB(part))
	}
	return claims
}
