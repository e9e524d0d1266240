package evidence_test

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"flag"
	"os"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/azure"
	"github.com/rvctl/rvctl/appraise/internal/evidence/snp"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tdx"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tpm"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

var regenerate = flag.Bool("regenerate", false, "make the files in testdata/evidence/hardware anew")

// What testdata/evidence/hardware/README.md says of the guest.
var (
	nonce       = []byte("0123456789abcdef0123456789abcdef")
	initData    = sha256.Sum256([]byte("init"))
	measurement = bytes.Repeat([]byte{0xaa}, 48)
	pcr11       = bytes.Repeat([]byte{0xbb}, 32)
)

func generate(t *testing.T) {
	guest := et.Guest{
		Measurement: measurement, HostData: initData[:], ReportData: nonce,
		Events: []et.Event{{Index: 2, Type: 0x80000007, Data: []byte("Calling EFI Application from Boot Option")}},
		PCRs:   map[int][]byte{8: et.InitDataPCR(initData[:]), 11: pcr11},
	}
	genoa, turin, intel, chip := et.NewAMD(t, et.Genoa), et.NewAMD(t, et.Turin), et.NewIntel(t), et.NewTPM(t)
	vlek := turin.WithVLEK()
	files := map[string][]byte{
		"roots.pem":           et.PEM(genoa.ARK.Cert, turin.ARK.Cert, intel.Root.Cert),
		"snp-certs.pem":       et.PEM(genoa.ASK.Cert, vlek.ASK.Cert, vlek.Leaf.Cert),
		"snp.json":            genoa.Evidence(guest),
		"snp-turin-vlek.bin":  vlek.Report(guest),
		"tdx.json":            intel.Evidence(guest),
		"tdx-collateral.json": intel.Collateral(),
		"az-snp-vtpm.json":    chip.AzureSNP(genoa, 2, guest),
		"az-tdx-vtpm.json":    chip.AzureTDX(intel, 2, guest),
		"tpm.json":            chip.Evidence(guest),
		"tpm-anolis.json":     chip.AnolisEvidence(guest),
		"tpm-key.pem":         chip.PublicPEM(),
	}
	intel.Version = 5
	files["tdx-v5.bin"] = intel.Quote(guest)
	for name, data := range files {
		if err := os.WriteFile(et.FixturePath(name), data, 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func TestCommittedEvidence(t *testing.T) {
	if *regenerate {
		generate(t)
	}
	text, err := os.ReadFile(et.FixturePath("tpm-key.pem"))
	if err != nil {
		t.Fatal(err)
	}
	key, err := pki.ParsePublic(text)
	if err != nil {
		t.Fatal(err)
	}
	opts := evidence.Options{
		ReportData: nonce,
		InitData:   initData[:],
		Certs:      et.FixtureCerts(t, "snp-certs.pem"),
		Collateral: et.Fixture(t, "tdx-collateral.json"),
		Keys:       []crypto.PublicKey{key},
		TestRoots:  et.FixtureCerts(t, "roots.pem"),
	}
	for name, kind := range map[string]struct {
		verify evidence.Verifier
		digest string
		want   []byte
	}{
		"snp.json":           {snp.Verify, "measurement", measurement},
		"snp-turin-vlek.bin": {snp.Verify, "measurement", measurement},
		"tdx.json":           {tdx.Verify, "mr_td", measurement},
		"tdx-v5.bin":         {tdx.Verify, "mr_td", measurement},
		"az-snp-vtpm.json":   {azure.VerifySNP, "pcr11", pcr11},
		"az-tdx-vtpm.json":   {azure.VerifyTDX, "pcr11", pcr11},
		"tpm.json":           {tpm.Verify, "pcr11", pcr11},
		"tpm-anolis.json":    {tpm.Verify, "pcr11", pcr11},
	} {
		t.Run(name, func(t *testing.T) {
			result, err := kind.verify(et.Fixture(t, name), opts)
			if err != nil {
				t.Fatal(err)
			}
			if !bytes.Equal(result.Digests[kind.digest], kind.want) || !result.FreshnessChecked || !result.InitDataChecked {
				t.Errorf("wrong facts: %+v", result)
			}
		})
	}
}
