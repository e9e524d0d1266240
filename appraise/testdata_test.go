package appraise_test

import (
	"flag"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

var regenerate = flag.Bool("regenerate", false, "make the files in testdata/evidence/tokens anew")

func fixture(name string) string {
	return filepath.Join(testkit.Root(), "testdata", "evidence", "tokens", name)
}

func generate(t *testing.T) {
	rs256, es256, es384 := et.NewIssuer(t, "RS256"), et.NewIssuer(t, "ES256"), et.NewIssuer(t, "ES384")
	all, _ := subjects(t)
	stored := object{}
	for _, tee := range []string{"psa", "maa", "alibaba", "nvidia", "ear", "sample"} {
		stored = with(stored, all[tee].required)
	}
	stored["allowed_switch_bios_versions"] = []string{"6.7.8"}
	for name, data := range map[string][]byte{
		"rs256.pem":   rs256.PublicPEM(),
		"es256.pem":   es256.PublicPEM(),
		"es384.pem":   es384.PublicPEM(),
		"psa.cose":    es256.PSA(et.PSAClaims(guest)),
		"maa.jwt":     rs256.MAA("sevsnpvm", guest),
		"alibaba.jwt": es256.Alibaba(guest, object{"tdx.tcb_status": "UpToDate"}),
		"nvidia.json": es384.NVIDIA(nonce, map[string]object{"GPU-0": nil, "SWITCH-0": nil}),
		"ear.jwt":     es256.EAR("affirming", false, guest),
		"sample.json": et.Edit(t, []byte(`{"svn": "1"}`), "report_data", nonce),
		"values.json": []byte(claims.Text(stored) + "\n"),
	} {
		if err := os.WriteFile(fixture(name), data, 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func TestCommittedEvidence(t *testing.T) {
	if *regenerate {
		generate(t)
	}
	read := func(name string) []byte { return must(os.ReadFile(fixture(name))) }
	request := appraise.Request{RuntimeRaw: nonce, Issuer: et.IssuerName, InsecureAllowSample: true}
	for _, name := range []string{"rs256.pem", "es256.pem", "es384.pem"} {
		request.Keys = slices.Concat(request.Keys, must(pki.ParseKeys(read(name))))
	}
	refs := references(loose(must(claims.DecodeObject(read("values.json")))))
	for tee, name := range map[string]string{
		"psa": "psa.cose", "maa": "maa.jwt", "alibaba": "alibaba.jwt", "nvidia": "nvidia.json", "ear": "ear.jwt", "sample": "sample.json",
	} {
		request.TEE, request.Evidence = tee, read(name)
		for _, attester := range must(appraise.Verify(t.Context(), request)) {
			wantStatus(t, must(appraise.Builtin().Appraise(t.Context(), attester, refs)), appraise.Affirming, "")
		}
	}
}
