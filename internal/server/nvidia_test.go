package server

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
)

func TestAGuestWithAGPU(t *testing.T) {
	s, amd, gpu, signer := newSite(t), et.NewAMD(t, et.Milan), et.NewGPU(t), et.NewRIMSigner(t)
	s.trustTestRoots(append(amd.Roots(), gpu.Root.Cert)...)
	r := s.start().asAdmin()
	m := manifest.Manifest{Values: map[string]json.RawMessage{}, Measurements: map[string]manifest.Measurement{
		"snp_launch_measurement": {Algorithm: "sha384", Value: et.Hash('a')},
	}}
	for name, value := range map[string]int{"snp_bootloader": et.Bootloader, "snp_tee_svn": et.TEE, "snp_snp_svn": et.SNP, "snp_microcode": et.Microcode} {
		m.Values[name] = fmt.Appendf(nil, "[%d]", value)
	}
	r.curl(register, registration("bundle", testbundle.File(s.sign(testbundle.Manifest(m)))), 200)

	m = manifest.Manifest{Release: manifest.Release{ID: "gpus", Version: "1"}, Measurements: map[string]manifest.Measurement{}}
	for version, hashes := range map[string]et.Hashes{et.DriverVersion: et.DriverHashes(), et.VBIOSVersion: et.VBIOSHashes()} {
		path := filepath.Join(t.TempDir(), "rim.xml")
		check(t, os.WriteFile(path, signer.RIM("GH100", version, hashes), 0o600))
		measurements, _, err := measure.ForRelease(pki.WithTestRoots(t.Context(), signer.Root.Cert), version, measure.Request{Kind: "nvidia-rim", Path: path})
		check(t, err)
		maps.Copy(m.Measurements, measurements)
	}
	rims := s.sign(testbundle.Manifest(m))

	both := func(gpuNonce string) string {
		cpu := amd.Evidence(et.Guest{Measurement: []byte(strings.Repeat("a", 48)), ReportData: []byte("nonce")})
		return fmt.Sprintf(`{"verification_requests":[{"tee":"snp","evidence":%q%s},{"tee":"nvidia","evidence":%q%[2]s}]}`,
			b64url(cpu), withNonce, b64url(gpu.Evidence([]byte(gpuNonce), 1)))
	}
	wantGPU := func(status string) {
		t.Helper()
		submods := must(claims.DecodeObject([]byte(r.claims(r.curl(attest, both("nonce"), 200)))))["submods"]
		if claims.String(submods, "cpu0", "ear.status") != "affirming" || claims.String(submods, "gpu0", "ear.status") != status ||
			claims.Get(submods, "cpu0", "ear.rvctl.caveats") != nil || !strings.Contains(claims.Text(claims.Get(submods, "gpu0", "ear.rvctl.caveats")), `"revocation"`) {
			t.Errorf("want a GPU that is %s, got %s", status, claims.Text(submods))
		}
	}
	wantGPU("contraindicated")
	r.curl(register, registration("bundle", testbundle.File(rims)), 200)
	wantGPU("affirming")
	r.curl(attest, both("other"), 422, "report-data-mismatch")
	r.curl(register, registration("bundle", testbundle.File(s.sign(testbundle.Revocation(rims, "a flaw")))), 200)
	wantGPU("contraindicated")
}
