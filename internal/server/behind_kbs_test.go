package server

import (
	"fmt"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/server/attestapi"
	"github.com/rvctl/rvctl/internal/server/follower"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/trustee"
)

func TestNothingInTheStoreOverridesAPolicyFile(t *testing.T) {
	const strict, lax = "package policy\nexecutables := 97", "package policy\nexecutables := 3"
	s, guest := newSite(t), request("sample", sampleEvidence("nonce"), withNonce)
	r := s.start().asAdmin()
	r.curl("POST /policy", upload("default_cpu", lax), 200)
	r.judges(guest, "affirming")
	r.stop()

	s.Attestation.Policies = map[string]*follower.Policy{
		"default": follower.NewPolicy("default", strict, func() (*appraise.Policy, error) { return appraise.Compile("default", []byte(strict)) }),
	}
	r = s.start().asAdmin()
	r.judges(guest, "contraindicated")
	r.curl("GET /policy/default", "", 200, strict)
	r.curl("GET /policy/default_cpu", "", 404, "no-policy")
	r.curl("POST /policy", upload("default", lax), 400, "comes from a --policy file")
	r.curl("POST /policy", upload("default_cpu", lax), 400, "comes from a --policy file")
	r.curl("DELETE /policy/default", "", 400, "comes from a --policy file")
	r.curl("DELETE /policy/default_cpu", "", 200)
	r.curl("POST /policy", upload("other", lax), 200)
	r.curl("GET /policy", "", 200, `"default"`, `"other"`)
	r.judges(request("sample", sampleEvidence("nonce"), withNonce, "other"), "affirming")
}

func TestAnSVSMsVTPMIsRefused(t *testing.T) {
	s, amd, tpm := newSite(t), et.NewAMD(t, et.Milan), et.NewTPM(t)
	s.trustTestRoots(amd.Roots()...)
	s.Attestation.Pins = map[string]attestapi.Pin{"tpm": {Keys: tpm.Keys()}}
	report, quote := amd.Evidence(et.Guest{}), tpm.AnolisEvidence(et.Guest{})
	pair := func(report []byte) string {
		return fmt.Sprintf(`{"verification_requests":[{"tee":"tpm","evidence":%q},{"tee":"snp","evidence":%q}]}`, b64url(quote), b64url(report))
	}
	r := s.start()
	r.contains("the token", r.claims(r.curl(attest, pair(report), 200)), []string{`"cpu0"`, `"cpu1"`})
	r.curl(attest, pair(et.Edit(t, report, "svsm_manifest", "AAAA")), 400, `"reason":"unsupported-tee"`, "SVSM")

	s.Trustee = trustee.Anolis
	r = s.start()
	r.curl(attest, pair(report), 400, `"reason":"unsupported-tee"`, "SVSM")
	r.curl(attest, request("snp", b64url(report), ""), 200)
	r.curl(attest, request("tpm", b64url(quote), ""), 200)
}

func TestTheGatewaysHealthCheckNeedsNoCredentials(t *testing.T) {
	s := newSite(t)
	s.CloseReads = true
	s.start().curl("GET /api/attestation-service/certificate", "", 404, `"error":"No certificate configured"`)
}

func TestTrusteesOtherTEEsAreNoSlips(t *testing.T) {
	newSite(t).start().curl(attest, request("csv", "AA", ""), 400, `"reason":"unsupported-tee"`, "cannot check evidence of Trustee's TEE")
}
