// Package azure verifies evidence from Azure's confidential VMs, where a
// paravisor (the HCL) runs a virtual TPM inside the guest. The chain is:
//
//	vendor's root → hardware report → the HCL's JSON → attestation key → TPM quote → PCRs
//
// The chain shows that the code with the report's launch measurement vouches for
// the PCRs. That this code is Azure's is for the policy to check.
package azure

import (
	"crypto/x509"
	"errors"
	"fmt"
	"maps"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/snp"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tdx"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tpm"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

const (
	// userDataVersion is the first version of evidence whose HCL data repeats the nonce.
	userDataVersion = 2
	maxVersion      = 2
)

// VerifySNP is the [evidence.Verifier] for az-snp-vtpm evidence of versions 0 to 2.
func VerifySNP(data []byte, opts evidence.Options) (*evidence.Result, error) {
	doc, err := parseEvidence(data, hclTypeSNP)
	if err != nil {
		return nil, fmt.Errorf("az-snp-vtpm evidence: %w", err)
	}
	certs, err := doc.certificates()
	if err != nil {
		return nil, fmt.Errorf("az-snp-vtpm evidence: vcek: %w", err)
	}
	report, result, err := snp.VerifyReport(doc.hcl.hardwareReport, certs, opts)
	if err != nil {
		return nil, err
	}
	// The guest's own system runs at a lower level, where it could ask for a
	// report that vouches for any key.
	if result.VMPL != 0 {
		return nil, fault.Refuse(evidence.WrongVMPL, "the SNP report is for VMPL %d, but only the paravisor at VMPL 0 can vouch for the vTPM", result.VMPL)
	}
	result.Claims = report.Claims(opts.Trustee.AzureSNPSpelling(), opts.Trustee.AzureSNPBytes)
	result.NoteUnread(data, doc, append(doc.otherSpelling, "td_quote")...)
	return doc.verifyTPM(report.ReportData(), result, opts)
}

// VerifyTDX is the [evidence.Verifier] for az-tdx-vtpm evidence of versions 0 to 2.
func VerifyTDX(data []byte, opts evidence.Options) (*evidence.Result, error) {
	doc, err := parseEvidence(data, hclTypeTDX)
	if err != nil {
		return nil, fmt.Errorf("az-tdx-vtpm evidence: %w", err)
	}
	if len(doc.TDQuote) == 0 {
		return nil, errors.New(`az-tdx-vtpm evidence: there is no "td_quote"`)
	}
	// The TD report inside the HCL report is not signed; the quote stands for it.
	quote, result, err := tdx.VerifyQuote(doc.TDQuote, opts)
	if err != nil {
		return nil, err
	}
	maps.Copy(result.Claims, quote.TCBClaims())
	result.NoteUnread(data, doc, append(doc.otherSpelling, "vcek")...)
	return doc.verifyTPM(quote.ReportData(), result, opts)
}

// verifyTPM follows the chain on from the report data of a verified hardware report.
func (doc *evidenceJSON) verifyTPM(reportData []byte, result *evidence.Result, opts evidence.Options) (*evidence.Result, error) {
	key, userData, err := doc.hcl.open(reportData)
	if err != nil {
		return nil, err
	}
	quote, err := tpm.VerifyQuote(key, doc.Quote.Message, doc.Quote.Signature, doc.Quote.PCRs)
	if err != nil {
		return nil, err
	}
	result.Checks = append(result.Checks, "hcl-binding", "tpm-quote", "pcr-digest")
	result.Claims["tpm"] = quote.PCRClaims()
	if want := opts.ReportData; want != nil {
		if err := result.BindReportData("the TPM quote's nonce", quote.Nonce, want); err != nil {
			return nil, err
		}
		if doc.Version >= userDataVersion {
			if err := checkUserData(userData, want); err != nil {
				return nil, err
			}
			result.Passed("hcl-user-data")
		}
	}
	if err := quote.Record(result, opts.InitData); err != nil {
		return nil, err
	}
	return result, nil
}

type evidenceJSON struct {
	Version   int            `json:"version"`
	Quote     *quoteJSON     `json:"tpm_quote"`
	HCLReport evidence.Bytes `json:"hcl_report"`
	VCEK      jsontext.Value `json:"vcek"`
	TDQuote   evidence.Bytes `json:"td_quote"`

	// The names in version 0 of SNP evidence.
	OldQuote     *quoteJSON     `json:"quote"`
	OldHCLReport evidence.Bytes `json:"report"`

	hcl *hclReport
	// otherSpelling is whichever pair of names was not read.
	otherSpelling []string
}

type quoteJSON struct {
	Message   evidence.HexBytes `json:"message"`
	Signature evidence.HexBytes `json:"signature"`
	PCRs      tpm.PCRs          `json:"pcrs"`
}

func parseEvidence(data []byte, reportType uint32) (doc *evidenceJSON, err error) {
	doc = &evidenceJSON{otherSpelling: []string{"quote", "report"}}
	if err := evidence.DecodeJSON(data, doc); err != nil {
		return nil, err
	}
	if doc.Version < 0 || doc.Version > maxVersion {
		return nil, fmt.Errorf("its version is %d; only 0 to %d are known", doc.Version, maxVersion)
	}
	if doc.Version == 0 && doc.OldQuote != nil {
		doc.Quote, doc.HCLReport, doc.otherSpelling = doc.OldQuote, doc.OldHCLReport, []string{"tpm_quote", "hcl_report"}
	}
	if doc.Quote == nil || len(doc.HCLReport) == 0 {
		return nil, errors.New(`it needs "tpm_quote" and "hcl_report"; is this evidence of another kind?`)
	}
	doc.hcl, err = parseHCLReport(doc.HCLReport, reportType)
	return doc, err
}

// certificates reads the VCEK, which is PEM in version 0 and encoded DER after
// it. Evidence without one relies on the certificates in the options.
func (doc *evidenceJSON) certificates() ([]*x509.Certificate, error) {
	if len(doc.VCEK) == 0 {
		return nil, nil
	}
	var text string
	var content evidence.Bytes
	var err error
	if doc.Version == 0 {
		err = input.JSON(doc.VCEK, &text)
		content = []byte(text)
	} else {
		err = input.JSON(doc.VCEK, &content)
	}
	if err != nil || len(content) == 0 {
		return nil, err
	}
	return pki.ParseCertificates(content)
}
