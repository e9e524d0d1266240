package azure

import (
	"encoding/hex"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func samplePlatform(t *testing.T, facts et.Facts) platform {
	p, hardware := platform{verify: VerifyTDX}, "tdx"
	if facts["snp"] != nil {
		p.verify, hardware = VerifySNP, "snp"
	}
	p.opts = evidence.Options{Time: facts.Time(t, hardware+".valid.use"), ReportData: facts.Bytes(t, "tpm.nonce")}
	return p
}

func TestSampleClaims(t *testing.T) {
	for name, facts := range et.Expected(t, "azure/") {
		t.Run(name, func(t *testing.T) {
			want := map[string]any{"tpm": et.At(facts, "tpm.pcrs"), "report_data": facts.Text("tpm.nonce"), "init_data": facts.Text("tpm.pcrs.pcr08")}
			if facts["snp"] != nil {
				want["measurement"], want["policy_debug_allowed"] = facts.Text("snp.measurement_base64"), facts.Text("snp.debug_allowed")
				for _, part := range []string{"bootloader", "tee", "snp", "microcode"} {
					want["reported_tcb_"+part] = facts.Text("snp.reported_tcb." + part)
				}
			} else {
				for _, field := range []string{"tcb_svn", "mr_seam", "td_attributes", "xfam", "mr_td", "rtmr_0", "report_data"} {
					want["quote.body."+field] = facts.Text("tdx." + field)
				}
			}
			p, data := samplePlatform(t, facts), et.Sample(t, name)
			et.WantClaims(t, p.mustVerify(t, data).Claims, want)

			p.opts.ReportData = et.Flip(p.opts.ReportData, 0)
			p.wantRefusal(t, data, evidence.ReportDataMismatch)
		})
	}
}

func TestSampleWithEachLinkChanged(t *testing.T) {
	// The hardware's signatures are tested byte by byte in their own packages.
	const stride = 13
	for name, reportType := range map[string]uint32{"azure/snp-vtpm-v2.json": hclTypeSNP, "azure/tdx-vtpm-v1.json": hclTypeTDX} {
		t.Run(name, func(t *testing.T) {
			p, data := samplePlatform(t, et.Expected(t, name)[name]), et.Sample(t, name)
			doc, err := parseEvidence(data, reportType)
			if err != nil {
				t.Fatal(err)
			}
			for i := 0; i < len(doc.hcl.data); i += stride {
				p.wantRefusal(t, et.Edit(t, data, "hcl_report", et.Flip(doc.HCLReport, offData+i)), evidence.HCLMismatch)
			}
			for i := 8; i < 632; i += stride {
				changed := et.Edit(t, data, "hcl_report", et.Flip(doc.HCLReport, offHardwareReport+i))
				if reportType == hclTypeTDX {
					changed = et.Edit(t, data, "td_quote", et.Flip(doc.TDQuote, i))
				}
				p.wantRefusal(t, changed, evidence.BadSignature, evidence.WrongCertificate)
			}
			for i := range doc.Quote.Message {
				p.wantRefusal(t, et.Edit(t, data, "tpm_quote.message", hex.EncodeToString(et.Flip(doc.Quote.Message, i))), evidence.BadSignature)
			}
			for n, pcr := range doc.Quote.PCRs {
				pcrs := et.At(et.Members(t, data), "tpm_quote.pcrs").([]any)
				pcrs[n] = hex.EncodeToString(et.Flip(pcr, n))
				p.wantRefusal(t, et.Edit(t, data, "tpm_quote.pcrs", pcrs), evidence.PCRMismatch)
			}
		})
	}
}
