package cli

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func (r road) read(name string) string {
	text, err := os.ReadFile(name)
	if err != nil {
		r.Fatal(err)
	}
	return string(text)
}

// evidenceRoad has the generated evidence in its folder, and trusts its roots.
func evidenceRoad(t *testing.T) road {
	r := newRoad(t)
	if err := os.CopyFS(".", os.DirFS(filepath.Join(testkit.Root(), "testdata", "evidence"))); err != nil {
		t.Fatal(err)
	}
	roots, err := input.ParseFile("hardware/roots.pem", pki.ParseCertificates)
	if err != nil {
		t.Fatal(err)
	}
	r.ctx = pki.WithTestRoots(t.Context(), roots...)
	return r
}

func TestInitFromEvidenceAffirmsThatGuest(t *testing.T) {
	const token, hardware = " --issuer https://verifier.test --evidence-key tokens/", " --runtime-raw 0123456789abcdef0123456789abcdef"
	const collateral = hardware + " --collateral hardware/tdx-collateral.json"
	guests := map[string]struct{ evidence, toAppraise, wantLine string }{
		"snp":         {"hardware/snp.json", hardware, `snp_launch_measurement: "` + strings.Repeat("aa", 48)},
		"tdx":         {"hardware/tdx.json", collateral, `mr_td: "` + strings.Repeat("aa", 48)},
		"az-snp-vtpm": {"hardware/az-snp-vtpm.json --certs hardware/snp-certs.pem", hardware, `measurement: "` + strings.Repeat("aa", 48)},
		"az-tdx-vtpm": {"hardware/az-tdx-vtpm.json", collateral, `tdx_pcr11: "` + strings.Repeat("bb", 32)},
		"tpm":         {"hardware/tpm.json --evidence-key hardware/tpm-key.pem", hardware, `tpm_pcr11: "` + strings.Repeat("bb", 32)},
		"psa":         {"tokens/psa.cose --evidence-key tokens/es256.pem", "", "psa_component."},
		"maa":         {"tokens/maa.jwt" + token + "rs256.pem", "", "snp_microcode: {min: "},
		"alibaba":     {"tokens/alibaba.jwt" + token + "es256.pem", "", "rtmr_1: "},
		"nvidia":      {"tokens/nvidia.json" + token + "es384.pem", "", "allowed_driver_versions: "},
		"ear":         {"tokens/ear.jwt" + token + "es256.pem", "", "ear_appraisal_policy_id: "},
		"sample":      {"tokens/sample.json --insecure-allow-sample", "", "launch_digest: "},
	}
	for _, tee := range appraise.TEEs() {
		t.Run(tee, func(t *testing.T) {
			r, guest := evidenceRoad(t), guests[tee]
			r.write("nonce", "a fresh nonce")
			if guest.toAppraise == "" {
				guest.toAppraise = " --runtime-raw-file nonce"
			}
			flags := "--tee " + tee + " --evidence " + guest.evidence
			r.run(0, "init --quiet "+flags, "Copied ", "only if you trust that guest")
			if text := r.read("rv-release.yaml"); !strings.Contains(text, "\n  "+guest.wantLine) || !strings.Contains(text, "copied from the evidence") {
				t.Errorf("the file lacks %q, or does not say where its values are from:\n%s", guest.wantLine, text)
			}
			if text := r.read("rv-release.yaml"); strings.Contains(text, "trusted_aks") || strings.Contains(text, "psa_instance_id") {
				t.Errorf("the file admits one machine only:\n%s", text)
			}
			if stdout := r.run(0, "release --import --json"); !strings.Contains(stdout, `"imported"`) {
				t.Errorf("nothing was imported: %s", stdout)
			}
			r.run(0, "appraise "+flags+guest.toAppraise)
		})
	}
}

func TestInitFromEvidenceAdmitsNoOtherGuest(t *testing.T) {
	r := newRoad(t)
	guest := func(name string, measurement, hostData byte) {
		r.write(name, string(r.amd.Evidence(et.Guest{
			Measurement: []byte(strings.Repeat(string(rune(measurement)), 48)), HostData: []byte(strings.Repeat(string(rune(hostData)), 32)), ReportData: []byte("nonce"),
		})))
	}
	guest("trusted.json", 1, 2)
	guest("image.json", 3, 2)
	guest("workload.json", 1, 3)
	guest("zeros.json", 0, 2)
	r.run(0, "init --evidence trusted.json")
	if text := r.read("rv-release.yaml"); !strings.Contains(text, fmt.Sprintf("snp_microcode: {min: %d}", et.Microcode)) {
		t.Errorf("the patch level is no minimum:\n%s", text)
	}
	r.run(0, "release --import")
	r.run(0, appraiseSNP+"trusted.json", fmt.Sprintf("expected  %d or higher", et.Microcode))
	r.run(1, appraiseSNP+"image.json", "snp_launch_measurement: mismatch")
	r.run(1, appraiseSNP+"workload.json", "snp_host_data: mismatch")

	r.run(2, "init --tee snp --evidence image.json", "rv-release.yaml exists")
	r.run(0, "init --tee snp --evidence zeros.json --out zeros.yaml", "snp_launch_measurement is all zeros")
	r.write("debug.json", string(r.amd.Evidence(et.Guest{Measurement: make([]byte, 48), Debug: true})))
	r.run(0, "init --tee snp --evidence debug.json --out debug.yaml", "can be debugged")

	r.ctx = t.Context() // without the test roots, the evidence is a forgery
	r.run(1, "init --tee snp --evidence trusted.json --out forged.yaml", "refused (")
	if _, err := os.Stat("forged.yaml"); err == nil {
		t.Error("init wrote values from evidence that it refused")
	}
}

func TestInitWritesWhatAGuestNeeds(t *testing.T) {
	r := newRoad(t)
	r.run(0, "init --tee snp")
	r.run(2, "release", `"vcpu-type" needs a value`)
	text := strings.NewReplacer("vcpus: ", "vcpus: 2", "vcpu-type: ", "vcpu-type: EPYC-Milan").Replace(r.read("rv-release.yaml"))
	r.write("rv-release.yaml", text)
	r.run(2, "release", `"snp_bootloader" has no value`)
	r.write("rv-release.yaml", strings.NewReplacer("_bootloader: ", "_bootloader: {min: 0}", "_microcode: ", "_microcode: {min: 0}", "_svn: ", "_svn: {min: 0}").Replace(text))
	r.run(0, "release --import")

	measurement, _ := hex.DecodeString(r.run(0, "measure snp --ovmf OVMF.fd --vcpu-type EPYC-Milan --vcpus 2"))
	r.write("guest.json", string(r.amd.Evidence(et.Guest{Measurement: measurement, ReportData: []byte("nonce")})))
	r.run(0, appraiseSNP+"guest.json")
}

func TestABlankFileIsNeverSigned(t *testing.T) {
	r := newRoad(t)
	for tee, cause := range map[string]string{
		"tdx": `"append" needs a value`, "alibaba": `"append" needs a value`, "maa": `"vcpu-type" needs a value`,
		"azsnpvtpm": `"measurement" has no value`, "az-tdx-vtpm": `"mr_td" has no value`, "tpm": "image.qcow2: no such file",
		"psa": `"psa_component.TYPE" has no value`, "nvidia": "driver.xml: no such file",
		"ear": `"ear_appraisal_policy_id" has no value`, "sample": `"launch_digest" has no value`,
	} {
		r.run(0, "init --tee "+tee+" --out "+tee+".yaml")
		r.run(2, "release -f "+tee+".yaml", cause)
	}
	r.run(2, "init", "name the kind of guest with --tee")
	r.run(2, "init --tee spn", `did you mean "snp"`)
}
