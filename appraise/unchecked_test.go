package appraise_test

import (
	"encoding/base64"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestMembersThatNothingCheckedBecomeCaveats(t *testing.T) {
	amd, intel, tpm := et.NewAMD(t, et.Milan), et.NewIntel(t), et.NewTPM(t)
	ctx := pki.WithTestRoots(t.Context(), slices.Concat(amd.Roots(), intel.Roots())...)
	signer := must(appraise.NewSigner(testkit.NewP256(), appraise.SignerOptions{}))
	caveats := func(tee string, data []byte) (members []string) {
		request := appraise.Request{TEE: tee, Evidence: data, Certs: amd.Certs(), Keys: tpm.Keys(), InsecureAllowSample: true}
		result := must(compile("hardware := 2").Appraise(ctx, must(appraise.Verify(ctx, request))[0], nil))
		if payload := must(base64.RawURLEncoding.DecodeString(strings.Split(must(signer.EAR(result)), ".")[1])); !strings.Contains(string(payload), claims.Text(result.Unchecked)) {
			t.Errorf("%s: the token lacks the caveats %q", tee, result.Unchecked)
		}
		return slices.DeleteFunc(result.Unchecked, func(word string) bool { return !strings.HasPrefix(word, "evidence.") })
	}
	for _, test := range []struct {
		tee     string
		data    []byte
		members []string
	}{
		{"snp", amd.Evidence(guest), []string{"svsm_manifest", "attestation_report.extra", "attestation_report.signature.extra"}},
		{"tdx", intel.Evidence(guest), []string{"gpu_evidence", "Quote"}},
		{"az-snp-vtpm", tpm.AzureSNP(amd, 2, guest), []string{"td_quote", "report", "tpm_quote.eventlog"}},
		{"az-snp-vtpm", tpm.AzureSNP(amd, 0, guest), []string{"hcl_report"}},
		{"az-tdx-vtpm", tpm.AzureTDX(intel, 2, guest), []string{"vcek", "cc_eventlog"}},
		{"tpm", tpm.Evidence(guest), []string{"ak_pubkey"}},
		{"tpm", tpm.AnolisEvidence(guest), []string{"ek_cert", "keylime_agent_uuid", "quote.SM3", "ak_public"}},
		{"sample", []byte(`{"svn": "1"}`), []string{"cc_eventlog"}},
	} {
		for _, member := range test.members {
			if got := caveats(test.tee, et.Edit(t, test.data, member, "AAAA")); !slices.Equal(got, []string{"evidence." + member}) {
				t.Errorf("%s with %s: got %q", test.tee, member, got)
			}
		}
		for _, empty := range []any{nil, "", []any{}, object{}} {
			if got := caveats(test.tee, et.Edit(t, test.data, "unused", empty)); len(got) > 0 {
				t.Errorf("%s: got %q", test.tee, got)
			}
		}
	}
	withCRL := et.Edit(t, amd.Evidence(guest), "cert_chain", []object{{"cert_type": "CRL", "data": []int{1}}})
	if got := caveats("snp", withCRL); !slices.Equal(got, []string{"evidence.cert_chain.CRL"}) {
		t.Errorf("got %q", got)
	}

	noisy := object{"svn": "1", "\x1b[2J" + strings.Repeat("x", 100): 1}
	for n := range 100 {
		noisy[fmt.Sprint("m", n)] = 1
	}
	if got := caveats("sample", []byte(claims.Text(noisy))); len(got) != 17 || got[0] != "evidence.??2J"+strings.Repeat("x", 60) || got[16] != "evidence.*" {
		t.Errorf("got %q", got)
	}
}

func shared(t *testing.T, name string) []byte {
	t.Helper()
	return must(os.ReadFile(testkit.Data(t, name)))
}

func TestTrusteesTokensWithACertificateInTheHeader(t *testing.T) {
	for name, request := range map[string]appraise.Request{
		"ear":    {TEE: "ear", At: time.Date(2026, 1, 20, 7, 55, 12, 0, time.UTC)},
		"simple": {TEE: "alibaba", At: time.Date(2026, 1, 19, 7, 1, 12, 0, time.UTC), Issuer: "CoCo-Attestation-Service"},
	} {
		request.Evidence = shared(t, "field/tng/"+name+".jwt")
		header := must(claims.DecodeObject(must(base64.RawURLEncoding.DecodeString(strings.Split(string(request.Evidence), ".")[0]))))
		for _, key := range [][]byte{shared(t, "field/tng/"+name+".pem"), []byte(claims.Text(header["jwk"]))} {
			request.Keys = must(pki.ParseKeys(key))
			if _, err := appraise.Verify(t.Context(), request); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
		request.Keys = et.NewIssuer(t, "ES256").Keys()
		_, err := appraise.Verify(t.Context(), request)
		et.WantRefusal(t, err, "bad-signature")
	}
}

func TestARealHCLReportIsNamed(t *testing.T) {
	report := shared(t, "field/azure/hcl-report.bin")
	for _, tee := range []string{"snp", "tdx", "az-snp-vtpm"} {
		for _, data := range [][]byte{report, []byte(base64.StdEncoding.EncodeToString(report))} {
			_, err := appraise.Verify(t.Context(), appraise.Request{TEE: tee, Evidence: data})
			et.WantBadInput(t, err, "Azure HCL report")
		}
	}
}
