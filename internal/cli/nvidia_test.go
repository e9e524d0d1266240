package cli

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func TestFromRIMsToVerdict(t *testing.T) {
	r, gpu, signer := newRoad(t), et.NewGPU(t), et.NewRIMSigner(t)
	r.ctx = pki.WithTestRoots(t.Context(), gpu.Root.Cert, signer.Root.Cert)
	vbios := signer.RIM("GH100", et.VBIOSVersion, et.VBIOSHashes())
	r.write("driver.xml", string(signer.RIM("GH100", et.DriverVersion, et.DriverHashes())))
	r.write("vbios.xml", string(vbios))
	r.write("vbios.json", string(et.RIMReply("NV_GPU_VBIOS_1010_0200_882_040302010A", vbios)))
	r.write("other.xml", string(signer.RIM("GH100", et.VBIOSVersion, et.Hashes{1: {et.Hash(1)}})))
	r.write("edited.xml", strings.Replace(string(vbios), "b0b0", "b0b1", 1))
	r.write("gpu.json", string(et.ToolEvidence([]byte("nonce\n"), gpu)))
	appraise := "appraise --tee nvidia --evidence gpu.json --runtime-hex " + hex.EncodeToString([]byte("nonce\n"))

	r.run(0, appraise+" --rim driver.xml --rim vbios.xml", "revocation was not checked")
	r.run(1, appraise+" --rim driver.xml --rim other.xml --explain", "NV_GPU_VBIOS_1010_0200_882_040302010A index 1: mismatch")
	r.run(1, appraise+" --rim driver.xml --rim edited.xml", "(bad-signature): edited.xml")
	r.run(1, appraise+"01", "report-data-mismatch")
	r.run(2, appraise+"0", "--runtime-hex")
	r.run(2, appraise+" --runtime-raw nonce", "not both")
	r.run(2, "appraise --tee snp --evidence gpu.json --rim driver.xml", "--rim does not apply")

	r.write("rv-release.yaml", `release: {id: gpus, version: "1", expires: 2060-01-01}
artifacts:
  - {name: driver, kind: nvidia-rim, path: driver.xml}
  - {name: vbios, kind: nvidia-rim, path: vbios.json}
  - {name: other, kind: nvidia-rim, path: other.xml}
`)
	r.run(0, "release -f rv-release.yaml --out 1")
	r.run(0, "verify 1"+bundleName+" --artifact driver=driver.xml --artifact vbios=vbios.xml")
	r.run(1, "verify 1"+bundleName+" --artifact other=vbios.xml", "artifact-mismatch")
	r.run(0, "import 1"+bundleName)
	// With --explain the whole store is read, and without it only some releases.
	for _, explain := range []string{"", " --explain"} {
		r.run(0, appraise+explain)
		r.run(1, appraise+explain+" --at 2060-01-02", "no longer live: expired")
	}
	r.run(0, "revoke 1"+bundleName+" --reason flawed --out gone")
	r.run(0, "import gone/revocation.bundle.json")
	r.run(1, appraise, "no longer live: revoked")
	r.run(1, appraise+" --rim driver.xml --rim vbios.xml", "no longer live: revoked")
}

func TestRealDevicesAreAffirmed(t *testing.T) {
	r := newRoad(t)
	r.ctx = t.Context()
	for _, name := range []string{"h100-545-report.hex", "h100-545-chain.pem", "h100-545-driver.rim.xml", "h100-545-vbios.rim.xml", "switch-evidence.json", "switch-bios.rim.xml"} {
		r.write(name, string(et.NVIDIASample(t, name)))
	}
	const gpu = "appraise --tee nvidia --evidence h100-545-report.hex --certs h100-545-chain.pem --rim h100-545-driver.rim.xml --rim h100-545-vbios.rim.xml " +
		"--runtime-hex 4cff7f5380ead8fad8ec2c531c110aca4302a88f603792801a8ca29ee151af2e"
	r.run(0, gpu+" --at 2024-01-01")
	r.run(1, gpu+" --at 2026-01-01", "are valid only from")
	r.run(0, "appraise --tee nvidia --evidence switch-evidence.json --rim switch-bios.rim.xml --at 2026-09-01 "+
		"--runtime-hex 931d8dd0add203ac3d8b4fbde75e115278eefcdceac5b87671a748f32364dfcb")
}
