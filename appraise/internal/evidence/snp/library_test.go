package snp

import (
	"crypto/x509"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-sev-guest/abi"
	"github.com/google/go-sev-guest/kds"
	"github.com/google/go-sev-guest/proto/sevsnp"
	"github.com/google/go-sev-guest/verify"
	"github.com/google/go-sev-guest/verify/trust"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

type noNetwork struct{}

func (noNetwork) Get(string) ([]byte, error) { return nil, errors.New("tests fetch nothing") }

// libraryVerdict is go-sev-guest's, offline. It has to be told of Milan's VLEK authority.
func libraryVerdict(raw []byte, leaf *x509.Certificate, opts evidence.Options) error {
	report, err := abi.ReportToProto(raw)
	if err != nil {
		return err
	}
	chain := &sevsnp.CertificateChain{VcekCert: leaf.Raw}
	options := &verify.Options{DisableCertFetching: true, Getter: noNetwork{}, Now: opts.Time}
	if leaf.Subject.CommonName == vlekName {
		root := trust.AMDRootCertsProduct("Milan")
		if err := root.FromKDSCertBytes(trust.AskArkMilanVlekBytes); err != nil {
			return err
		}
		chain, options.TrustedRoots = &sevsnp.CertificateChain{VlekCert: leaf.Raw}, map[string][]*trust.AMDRootCerts{"Milan": {root}}
	}
	return verify.SnpAttestation(&sevsnp.Attestation{Report: report, CertificateChain: chain}, options)
}

func reportAndLeaf(t *testing.T, data []byte, opts evidence.Options) ([]byte, *x509.Certificate) {
	doc, err := parseEvidence(data)
	if err != nil {
		t.Fatal(err)
	}
	certs := slices.Concat(doc.certs, opts.Certs)
	return doc.raw, certs[slices.IndexFunc(certs, func(cert *x509.Certificate) bool { return !cert.IsCA })]
}

func TestClaimsEqualTheLibrarys(t *testing.T) {
	forEachSample(t, func(t *testing.T, data []byte, opts evidence.Options, facts et.Facts) {
		raw, _ := reportAndLeaf(t, data, opts)
		report, err := abi.ReportToProto(raw)
		if err != nil {
			t.Fatal(err)
		}
		policy, err := abi.ParseSnpPolicy(report.GetPolicy())
		if err != nil {
			t.Fatal(err)
		}
		want := map[string]any{
			"measurement": hex.EncodeToString(report.GetMeasurement()), "report_data": hex.EncodeToString(report.GetReportData()),
			"init_data": hex.EncodeToString(report.GetHostData()), "chip_id": hex.EncodeToString(report.GetChipId()), "vmpl": report.GetVmpl(),
			"policy_abi_major": policy.ABIMajor, "policy_abi_minor": policy.ABIMinor, "policy_smt_allowed": policy.SMT,
			"policy_migrate_ma": policy.MigrateMA, "policy_debug_allowed": policy.Debug, "policy_single_socket": policy.SingleSocket,
		}
		// The library reads every TCB version in Milan's layout.
		if tcb := kds.DecomposeTCBVersion(kds.TCBVersion(report.GetReportedTcb())); facts.Text("product") != "Turin" {
			want["reported_tcb_bootloader"], want["reported_tcb_tee"] = tcb.BlSpl, tcb.TeeSpl
			want["reported_tcb_snp"], want["reported_tcb_microcode"] = tcb.SnpSpl, tcb.UcodeSpl
		}
		et.WantClaims(t, mustVerify(t, data, opts).Claims, want)
	})
}

// The gaps are the reasons for this package. If the library closes them, this test fails.
func TestVerdictsEqualTheLibrarys(t *testing.T) {
	gaps := map[string]string{"Turin": "not an AMD KDS OID", "Genoa": `product line: "Unknown"`}
	forEachSample(t, func(t *testing.T, data []byte, opts evidence.Options, facts et.Facts) {
		raw, leaf := reportAndLeaf(t, data, opts)
		opts.Certs = []*x509.Certificate{leaf}
		if gap := gaps[facts.Text("product")]; gap != "" {
			if err := libraryVerdict(raw, leaf, opts); err == nil || !strings.Contains(err.Error(), gap) {
				t.Errorf("the library says %v, want %q", err, gap)
			}
			return
		}
		agree := func(what string, raw []byte, opts evidence.Options, valid bool) {
			_, ours := Verify(raw, opts)
			if theirs := libraryVerdict(raw, leaf, opts); (ours == nil) != valid || (theirs == nil) != valid {
				t.Errorf("%s: we say %v, and the library says %v", what, ours, theirs)
			}
		}
		agree("the sample", raw, opts, true)
		for _, at := range []int{offPolicy, offReportData, offMeasurement, offHostData, offReportedTCB, offChipID, offR, offS} {
			agree("a changed report", et.Flip(raw, at), opts, false)
		}
		opts.Time = leaf.NotAfter.AddDate(0, 0, 1)
		agree("an expired certificate", raw, opts, false)
	})
}
