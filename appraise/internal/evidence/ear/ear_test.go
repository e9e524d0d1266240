package ear_test

import (
	"encoding/base64"
	"encoding/hex"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/ear"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

type object = map[string]any

func TestRealTokens(t *testing.T) {
	// Trustee's key was never published elsewhere, so the test pins the one in the header.
	header, _ := base64.RawURLEncoding.DecodeString(strings.Split(string(et.Sample(t, "ear/trustee-cca.jwt")), ".")[0])
	for name, key := range map[string][]byte{
		"ear/veraison.jwt":    et.Sample(t, "ear/veraison-public.jwk.json"),
		"ear/trustee-cca.jwt": []byte(claims.Text(et.Members(t, header)["jwk"])),
	} {
		facts, token := et.Expected(t, name)[name], et.Sample(t, name)
		keys, err := pki.ParseKeys(key)
		if err != nil {
			t.Fatal(err)
		}
		opts := evidence.Options{Keys: keys, Time: facts.Time(t, "times.iat")}
		result, err := ear.Verify(token, opts)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		et.WantClaims(t, result.Claims, object{"eat_profile": facts["eat_profile"]})
		for submod, want := range facts["submods"].(object) {
			et.WantClaims(t, claims.Get(result.Claims, "submods", submod).(object), want.(object))
		}
		_, err = ear.Verify(et.Flip(token, 400), opts)
		et.WantRefusal(t, err, evidence.BadSignature)
		opts.Keys = et.NewIssuer(t, "ES256").Keys()
		_, err = ear.Verify(token, opts)
		et.WantRefusal(t, err, evidence.BadSignature)
	}
}

func TestBothSpellingsAndTheirBinding(t *testing.T) {
	issuer := et.NewIssuer(t, "ES256")
	guest := et.Guest{ReportData: []byte("nonce"), HostData: []byte("host")}
	for _, underscores := range []bool{false, true} {
		token := issuer.EAR("warning", underscores, guest)
		opts := evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName, ReportData: guest.ReportData, InitData: guest.HostData}
		result, err := ear.Verify(token, opts)
		if err != nil || !result.FreshnessChecked || !result.InitDataChecked {
			t.Fatalf("got %+v, %v", result, err)
		}
		et.WantClaims(t, result.Claims, object{"submods.cpu0.ear.status": "warning", "submods.cpu0.ear.appraisal-policy-id": "strict"})
		opts.ReportData = []byte("nonc")
		_, err = ear.Verify(token, opts)
		et.WantRefusal(t, err, evidence.ReportDataMismatch)
	}

	issuer.Claims = object{"eat_nonce": []string{"other", "bm9uY2U"}}
	opts := evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName, ReportData: []byte("nonce")}
	if result, err := ear.Verify(issuer.EAR("affirming", false, et.Guest{}), opts); err != nil || !result.FreshnessChecked {
		t.Errorf("eat_nonce: got %+v, %v", result, err)
	}
}

func TestMalformedResults(t *testing.T) {
	issuer := et.NewIssuer(t, "ES256")
	for want, submods := range map[string]object{
		"at least one submodule": {},
		"has no status":          {"cpu0": "affirming"},
		"differ":                 {"cpu0": object{"ear.status": "affirming", "ear_status": "warning"}},
	} {
		_, err := ear.Verify(issuer.JWT(object{"eat_profile": "p", "submods": submods}), evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName})
		et.WantBadInput(t, err, want)
	}
}

func TestInitDataInAPCR(t *testing.T) {
	issuer, digest := et.NewIssuer(t, "ES256"), initdata.Fit([]byte("digest"), 32)
	annotated := object{"az-snp-vtpm": object{}, "init_data": hex.EncodeToString(et.InitDataPCR(digest))}
	token := issuer.JWT(object{"eat_profile": "p", "submods": object{"cpu0": object{"ear.status": "affirming", "ear_attester_claims": annotated}}})
	opts := evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName, InitData: digest}
	if result, err := ear.Verify(token, opts); err != nil || !result.InitDataChecked {
		t.Errorf("got %+v, %v", result, err)
	}
	opts.InitData = et.Flip(digest, 0)
	_, err := ear.Verify(token, opts)
	et.WantRefusal(t, err, evidence.InitDataMismatch)
}

func TestATokenHasOneSpellingAndABoundedSize(t *testing.T) {
	issuer := et.NewIssuer(t, "ES256")
	opts := evidence.Options{Keys: issuer.Keys(), Issuer: et.IssuerName}
	_, err := ear.Verify([]byte(strings.Replace(string(issuer.EAR("affirming", false, et.Guest{})), ".", ".\r", 1)), opts)
	et.WantRefusal(t, err, evidence.BadSignature)
	_, err = ear.Verify(make([]byte, 4<<20+1), opts)
	et.WantBadInput(t, err, "limit of 4 MiB")
}
