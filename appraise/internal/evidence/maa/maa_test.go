package maa_test

import (
	"bytes"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/maa"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func TestRealSGXToken(t *testing.T) {
	facts, token := et.Expected(t, "maa/")["maa/sgx.jwt"], et.Sample(t, "maa/sgx.jwt")
	keys, err := pki.ParseKeys(et.Sample(t, "maa/sgx-certs.json"))
	if err != nil {
		t.Fatal(err)
	}
	opts := evidence.Options{Keys: keys, Issuer: facts.Text("iss"), Time: facts.Time(t, "times.iat")}
	for _, opts.ReportData = range [][]byte{facts.Bytes(t, "tee_claims.x-ms-sgx-report-data")[:32], []byte("This is some runtime data")} {
		result, err := maa.Verify(token, opts)
		if err != nil || result.Debug || !result.FreshnessChecked {
			t.Fatalf("got %+v, %v", result, err)
		}
		et.WantClaims(t, result.Claims, facts["tee_claims"].(map[string]any))
	}
	_, err = maa.Verify(et.Flip(token, 1000), opts)
	et.WantRefusal(t, err, evidence.BadSignature)
	opts.Time = facts.Time(t, "times.exp")
	_, err = maa.Verify(token, opts)
	et.WantRefusal(t, err, "token-expired")
}

// No key is published for these two, so their claims are signed anew.
func TestClaimsOfRealSNPTokens(t *testing.T) {
	issuer := et.NewIssuer(t, "RS256")
	for _, name := range []string{"maa/azurevm-snp.jwt", "maa/sevsnpvm.jwt"} {
		facts := et.Expected(t, name)[name]
		payload, _ := base64.RawURLEncoding.DecodeString(strings.Split(string(et.Sample(t, name)), ".")[1])
		set, _ := claims.DecodeObject(payload)
		opts := evidence.Options{Keys: issuer.Keys(), Issuer: facts.Text("iss"), Time: facts.Time(t, "times.iat"), ReportData: []byte("midnight-srs")}
		if name == "maa/sevsnpvm.jwt" {
			opts.ReportData, opts.InitData = facts.Bytes(t, "tee_claims.x-ms-sevsnpvm-reportdata"), facts.Bytes(t, "tee_claims.x-ms-sevsnpvm-hostdata")
		}
		result, err := maa.Verify(issuer.JWT(set), opts)
		if err != nil || result.Debug || !bytes.Equal(result.Digests["measurement"], facts.Bytes(t, "tee_claims.x-ms-sevsnpvm-launchmeasurement")) {
			t.Errorf("%s: got %+v, %v", name, result, err)
		}
	}
}

func TestBindingAndDebug(t *testing.T) {
	issuer := et.NewIssuer(t, "RS256")
	guest := et.Guest{ReportData: []byte("nonce"), HostData: []byte("host"), Debug: true}
	for _, kind := range []string{"sevsnpvm", "azurevm"} {
		token := issuer.MAA(kind, guest)
		opts := evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName, ReportData: guest.ReportData}
		if result, err := maa.Verify(token, opts); err != nil || !result.Debug || !result.FreshnessChecked {
			t.Errorf("%s: got %+v, %v", kind, result, err)
		}
		opts.InitData = []byte("other")
		_, err := maa.Verify(token, opts)
		et.WantRefusal(t, err, evidence.InitDataMismatch)
		opts.ReportData = []byte("nonc")
		_, err = maa.Verify(token, opts)
		et.WantRefusal(t, err, evidence.ReportDataMismatch)
	}
	opts := evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName}
	if result, err := maa.Verify(issuer.JWT(map[string]any{"x-ms-attestation-type": "sevsnpvm"}), opts); err != nil || !result.Debug {
		t.Errorf("a token that is silent on debugging: got %+v, %v", result, err)
	}
	_, err := maa.Verify(issuer.JWT(nil), opts)
	et.WantBadInput(t, err, "not Azure's")
}
