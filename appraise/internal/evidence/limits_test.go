package evidence_test

import (
	"crypto"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/azure"
	"github.com/rvctl/rvctl/appraise/internal/evidence/ear"
	"github.com/rvctl/rvctl/appraise/internal/evidence/nvidia"
	"github.com/rvctl/rvctl/appraise/internal/evidence/sample"
	"github.com/rvctl/rvctl/appraise/internal/evidence/snp"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tdx"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tpm"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func TestEvidenceIsBounded(t *testing.T) {
	const tooMany, tooLarge = "limit of 500000 JSON values", "limit of 1 MiB for keys, certificates"
	list := "[" + strings.Repeat("0,", 500_000) + "0]"
	object := `{"a": ` + list + "}"
	long := strings.Repeat("A", 2<<20)
	for name, c := range map[string]struct {
		verify     evidence.Verifier
		data, want string
	}{
		"snp":               {snp.Verify, object, tooMany},
		"tdx":               {tdx.Verify, object, tooMany},
		"az-snp-vtpm":       {azure.VerifySNP, object, tooMany},
		"az-tdx-vtpm":       {azure.VerifyTDX, object, tooMany},
		"tpm":               {tpm.Verify, object, tooMany},
		"sample":            {sample.Verify, object, tooMany},
		"long sample":       {sample.Verify, long, "limit of 1 MiB for sample evidence"},
		"GPU reports":       {nvidia.Verify, object, tooMany},
		"detached EAT":      {nvidia.Verify, list, tooMany},
		"certificate table": {snp.Verify, "\x02\x00\x00\x00\xff" + long, tooLarge},
		"GPU chain":         {nvidia.Verify, `{"device_evidence_list": [{"arch": "Hopper", "certificate": "` + long + `"}]}`, tooLarge},
		"TPM key":           {tpm.Verify, `{"quote": {"SHA256": {}}, "ak_pubkey": "` + long + `"}`, tooLarge},
		"token header":      {ear.Verify, long + "..", "header is larger than the limit of 256 KiB"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := c.verify([]byte(c.data), evidence.Options{Keys: []crypto.PublicKey{nil}})
			et.WantBadInput(t, err, c.want)
		})
	}

	_, err := pki.ParseCRL([]byte(long))
	et.WantBadInput(t, err, tooLarge)
	_, err = pki.ParseKeys([]byte(object))
	et.WantBadInput(t, err, tooMany)
	_, err = pki.ParseKeys([]byte(strings.Repeat(long, 3)))
	et.WantBadInput(t, err, "limit of 4 MiB for a key set")
}
