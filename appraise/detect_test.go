package appraise_test

import (
	"encoding/base64"
	"encoding/hex"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

var evidenceFiles = map[string]string{
	"hardware/snp.json": "snp", "hardware/snp-turin-vlek.bin": "snp", "hardware/tdx.json": "tdx", "hardware/tdx-v5.bin": "tdx",
	"hardware/az-snp-vtpm.json": "az-snp-vtpm", "hardware/az-tdx-vtpm.json": "az-tdx-vtpm",
	"hardware/tpm.json": "tpm", "hardware/tpm-anolis.json": "tpm", "nvidia/evidence.json": "nvidia", "tokens/nvidia.json": "nvidia",
	"tokens/psa.cose": "psa", "tokens/maa.jwt": "maa", "tokens/alibaba.jwt": "alibaba", "tokens/ear.jwt": "ear",
}

func readEvidence(name string) []byte {
	return must(os.ReadFile(filepath.Join(testkit.Root(), "testdata", "evidence", name)))
}

func TestDetectTEE(t *testing.T) {
	for name, want := range evidenceFiles {
		forms := [][]byte{readEvidence(name)}
		if ext := filepath.Ext(name); ext == ".bin" || ext == ".cose" {
			forms = append(forms, hex.AppendEncode(nil, forms[0]), base64.StdEncoding.AppendEncode(nil, forms[0]))
		}
		for i, data := range forms {
			if got, err := appraise.DetectTEE(data); got != want || err != nil {
				t.Errorf("%s, form %d: got %q, %v; want %s", name, i, got, err, want)
			}
		}
	}
}

func TestDetectTEEDoesNotGuess(t *testing.T) {
	sgxQuote := base64.StdEncoding.EncodeToString(append([]byte{3, 0, 2, 0, 0, 0, 0, 0}, make([]byte, 2000)...))
	token := "e30." + base64.RawURLEncoding.EncodeToString([]byte(`{"tcb-status": {}, "eat_profile": "p", "submods": {}}`)) + ".AA"
	for _, c := range []struct {
		data []byte
		want string
	}{
		{readEvidence("tokens/sample.json"), "never detected"},
		{et.Edit(t, readEvidence("hardware/snp.json"), "svn", "1"), "could be snp or sample"},
		{et.Edit(t, readEvidence("hardware/tdx.json"), "attestation_report", object{}), "could be snp or tdx"},
		{et.Edit(t, readEvidence("hardware/az-snp-vtpm.json"), "ak_public", "AA"), "could be az-snp-vtpm or tpm"},
		{et.Edit(t, readEvidence("hardware/az-snp-vtpm.json"), "td_quote", "AA"), "could be az-snp-vtpm or az-tdx-vtpm"},
		{[]byte(token), "could be alibaba or ear"},
		{[]byte(`{"quote": "` + sgxQuote + `"}`), "none of snp, tdx"},
		{[]byte(sgxQuote), "none of snp, tdx"},
		{make([]byte, 1184), "none of snp, tdx"},
		{[]byte("[]"), "none of snp, tdx"},
		{[]byte("www.example.com"), "not JSON, a JWT"},
		{nil, "empty"},
	} {
		if got, err := appraise.DetectTEE(c.data); got != "" || err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q: got %q, %v; want an error with %q", c.data, got, err, c.want)
		}
	}
}

func FuzzDetectTEE(f *testing.F) {
	for name := range evidenceFiles {
		f.Add(readEvidence(name))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if tee, err := appraise.DetectTEE(data); tee == "sample" || (tee == "") == (err == nil) {
			t.Errorf("got %q, %v", tee, err)
		}
	})
}
