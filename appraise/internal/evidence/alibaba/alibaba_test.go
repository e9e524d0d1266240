package alibaba_test

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/alibaba"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func TestRealSimpleToken(t *testing.T) {
	const name = "ear/trustee-simple-2023.jwt"
	token := et.Sample(t, name)
	// Its key was never published elsewhere, so the test pins the one in the token.
	payload, _ := base64.RawURLEncoding.DecodeString(strings.Split(string(token), ".")[1])
	keys, err := pki.ParseKeys([]byte(claims.Text(et.Members(t, payload)["jwk"])))
	if err != nil {
		t.Fatal(err)
	}
	opts := evidence.Options{Keys: keys, Issuer: "CoCo-Attestation-Service", Time: et.Expected(t, name)[name].Time(t, "times.nbf"), ReportData: []byte("test")}
	result, err := alibaba.Verify(token, opts)
	if err != nil || !result.Debug || !result.FreshnessChecked {
		t.Fatalf("got %+v, %v", result, err)
	}
	et.WantClaims(t, result.Claims, map[string]any{"sgx.header.version": "0300"})
	opts.Keys = et.NewIssuer(t, "RS256").Keys()
	_, err = alibaba.Verify(token, opts)
	et.WantRefusal(t, err, evidence.BadSignature)
}

func TestGeneratedToken(t *testing.T) {
	issuer := et.NewIssuer(t, "ES256")
	guest := et.Guest{Measurement: []byte{0xab}, ReportData: []byte("nonce"), HostData: []byte("config")}
	opts := evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName, ReportData: guest.ReportData, InitData: guest.HostData}
	result, err := alibaba.Verify(issuer.Alibaba(guest, nil), opts)
	if err != nil || result.Debug || result.TCB.Checked || !result.FreshnessChecked || !result.InitDataChecked {
		t.Fatalf("got %+v, %v", result, err)
	}
	et.WantClaims(t, result.Claims, map[string]any{"tdx.quote.body.mr_td": "ab" + strings.Repeat("0", 94)})

	for _, status := range []map[string]any{
		{"tdx.td_attributes.debug": true}, {"tdx.td_attributes.debug": nil}, {"tdx.quote.body.td_attributes": "0100000000000000"},
	} {
		if result, err := alibaba.Verify(issuer.Alibaba(guest, status), opts); err != nil || !result.Debug {
			t.Errorf("%v: got %+v, %v; want a debug guest", status, result, err)
		}
	}
	_, err = alibaba.Verify(issuer.Alibaba(guest, map[string]any{"tdx.quote.body.report_data": nil}), opts)
	et.WantRefusal(t, err, evidence.ReportDataMismatch)
	_, err = alibaba.Verify(issuer.Alibaba(et.Guest{ReportData: guest.ReportData}, nil), opts)
	et.WantRefusal(t, err, evidence.InitDataMismatch)
	_, err = alibaba.Verify(issuer.JWT(map[string]any{"tcb-status": `{"a": 1, "a": 2}`}), opts)
	et.WantBadInput(t, err, "duplicate")
}
