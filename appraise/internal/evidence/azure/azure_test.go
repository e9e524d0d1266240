package azure

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/trustee"
)

var (
	initData = bytes.Repeat([]byte{0x1d}, 32)
	guest    = et.Guest{
		Measurement: bytes.Repeat([]byte{0xfb}, 48), ReportData: []byte("nonce"),
		PCRs: map[int][]byte{8: et.InitDataPCR(initData), 11: {0x11}},
	}
)

// A platform makes and verifies one of the two kinds.
type platform struct {
	verify   evidence.Verifier
	evidence func(vTPM *et.TPM, version int, g et.Guest) []byte
	opts     evidence.Options
}

func newSNP(t testing.TB) platform {
	amd := et.NewAMD(t, et.Genoa)
	generate := func(vTPM *et.TPM, version int, g et.Guest) []byte { return vTPM.AzureSNP(amd, version, g) }
	return platform{VerifySNP, generate, evidence.Options{TestRoots: amd.Roots(), Certs: amd.Certs()[1:]}}
}

func newTDX(t testing.TB) platform {
	intel := et.NewIntel(t)
	generate := func(vTPM *et.TPM, version int, g et.Guest) []byte { return vTPM.AzureTDX(intel, version, g) }
	return platform{VerifyTDX, generate, evidence.Options{TestRoots: intel.Roots(), Collateral: intel.Collateral()}}
}

func (p platform) mustVerify(t testing.TB, data []byte) *evidence.Result {
	t.Helper()
	result, err := p.verify(data, p.opts)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func (p platform) wantRefusal(t testing.TB, data []byte, reasons ...string) {
	t.Helper()
	_, err := p.verify(data, p.opts)
	et.WantRefusal(t, err, reasons...)
}

func TestVersionsAndBindings(t *testing.T) {
	vTPM := et.NewTPM(t)
	for _, base := range []platform{newSNP(t), newTDX(t)} {
		for version := range 3 {
			p := base
			data := p.evidence(vTPM, version, guest)
			if result := p.mustVerify(t, data); result.FreshnessChecked || result.InitDataChecked || result.Debug {
				t.Errorf("without bindings: %+v", result)
			}
			p.opts.ReportData, p.opts.InitData = guest.ReportData, initData
			result := p.mustVerify(t, data)
			if !result.FreshnessChecked || !result.InitDataChecked || slices.Contains(result.Checks, "hcl-user-data") != (version == 2) || result.Digests["pcr11"][0] != 0x11 {
				t.Errorf("version %d: %+v", version, result)
			}
			et.WantClaims(t, result.Claims, map[string]any{
				"report_data": "6e6f6e6365", "init_data": hex.EncodeToString(guest.PCRs[8]), "tpm.pcr11": "11" + strings.Repeat("0", 62),
			})

			p.opts.InitData = make([]byte, 48)
			_, err := p.verify(data, p.opts)
			et.WantBadInput(t, err, "a TPM needs 32")
			p.opts.InitData = make([]byte, 32)
			p.wantRefusal(t, data, evidence.InitDataMismatch)
			p.opts.ReportData = []byte("nonce\x00") // Azure's nonce is not padded.
			p.wantRefusal(t, data, evidence.ReportDataMismatch)
		}
	}
}

func TestBrokenLinks(t *testing.T) {
	vTPM, impostor := et.NewTPM(t), et.NewTPM(t)
	for _, p := range []platform{newSNP(t), newTDX(t)} {
		good, other := p.evidence(vTPM, 1, guest), et.Members(t, p.evidence(impostor, 1, guest))
		p.wantRefusal(t, et.Edit(t, good, "tpm_quote", other["tpm_quote"]), evidence.BadSignature)
		if quote, ok := other["td_quote"]; ok {
			p.wantRefusal(t, et.Edit(t, good, "td_quote", quote), evidence.HCLMismatch)
		}

		// A fresh TPM quote beside a hardware report that was made for no challenge.
		p.opts.ReportData = guest.ReportData
		p.wantRefusal(t, et.Edit(t, good, "version", 2), evidence.ReportDataMismatch)

		if !p.mustVerify(t, p.evidence(vTPM, 2, et.Guest{Debug: true, ReportData: guest.ReportData})).Debug {
			t.Error("a debug guest is not marked")
		}
		p.opts.TestRoots = nil
		p.wantRefusal(t, good, evidence.UntrustedRoot)
	}
}

func TestReportFromBelowTheParavisor(t *testing.T) {
	p := newSNP(t)
	p.wantRefusal(t, p.evidence(et.NewTPM(t), 1, et.Guest{VMPL: 2}), evidence.WrongVMPL)
}

func TestEncodings(t *testing.T) {
	vTPM, snp, tdx := et.NewTPM(t), newSNP(t), newTDX(t)
	for version, smt := range map[trustee.Version]string{trustee.Newest: "true", trustee.V015: "true", trustee.V014: "1", trustee.Anolis: "1"} {
		snp.opts.Trustee, tdx.opts.Trustee = version, version
		et.WantClaims(t, snp.mustVerify(t, snp.evidence(vTPM, 0, guest)).Claims, map[string]any{
			"measurement": strings.Repeat("+/v7", 16), "policy_smt_allowed": smt, "reported_tcb_snp": "23",
		})
		et.WantClaims(t, tdx.mustVerify(t, tdx.evidence(vTPM, 0, guest)).Claims, map[string]any{"tcb_status": "UpToDate"})
	}
}

func TestMalformed(t *testing.T) {
	vTPM, p := et.NewTPM(t), newSNP(t)
	good := p.evidence(vTPM, 1, guest)
	doc, err := parseEvidence(good, hclTypeSNP)
	if err != nil {
		t.Fatal(err)
	}
	for want, data := range map[string][]byte{
		"Azure HCL report":        doc.HCLReport,
		"its version is 3":        et.Edit(t, good, "version", 3),
		`it needs "tpm_quote"`:    et.Edit(t, good, "tpm_quote", nil),
		"4 is az-tdx-vtpm":        newTDX(t).evidence(vTPM, 1, guest),
		"HCL report is cut off":   et.Edit(t, good, "hcl_report", doc.HCLReport[:offData-1]),
		"data is cut off":         et.Edit(t, good, "hcl_report", doc.HCLReport[:offData+1]),
		"vcek: not a certificate": et.Edit(t, good, "vcek", "AAAA"),
		"give it with --certs":    et.Edit(t, good, "vcek", nil),
	} {
		_, err := VerifySNP(data, p.opts)
		et.WantBadInput(t, err, want)
	}
}

func FuzzVerify(f *testing.F) {
	opts := evidence.Options{TestRoots: et.FixtureCerts(f, "roots.pem"), Certs: et.FixtureCerts(f, "snp-certs.pem")}
	f.Add(et.Fixture(f, "az-snp-vtpm.json"))
	f.Add(et.Fixture(f, "az-tdx-vtpm.json"))
	f.Add(newSNP(f).evidence(et.NewTPM(f), 0, guest))
	want := platform{verify: VerifySNP, opts: opts}.mustVerify(f, et.Fixture(f, "az-snp-vtpm.json")).Digests["pcr11"]
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, verify := range []evidence.Verifier{VerifySNP, VerifyTDX} {
			if result, err := verify(data, opts); err == nil && !bytes.Equal(result.Digests["pcr11"], want) {
				t.Errorf("accepted the unsigned PCR %x", result.Digests["pcr11"])
			}
		}
	})
}

func FuzzHCLReport(f *testing.F) {
	doc, err := parseEvidence(newSNP(f).evidence(et.NewTPM(f), 2, guest), hclTypeSNP)
	if err != nil {
		f.Fatal(err)
	}
	f.Add([]byte(doc.HCLReport))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if report, err := parseHCLReport(raw, hclTypeSNP); err == nil {
			digest := sha256.Sum256(report.data)
			if key, _, err := report.open(digest[:]); (key == nil) == (err == nil) {
				t.Errorf("key %v, error %v", key, err)
			}
		}
	})
}
