package nvidia

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/pki"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

type (
	object  = map[string]any
	devices = map[string]object
)

func payloadOf(token string) object {
	payload, _ := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])
	set, _ := claims.DecodeObject(payload)
	return set
}

// NVIDIA no longer publishes these tokens' keys, so only their digests can be checked.
func TestDigestsOfRealEATs(t *testing.T) {
	for _, name := range []string{"nvidia/gpu-detached-eat.json", "nvidia/switch-detached-eat.json"} {
		eat, err := parseEAT(et.Sample(t, name))
		if err != nil {
			t.Fatal(err)
		}
		if err := eat.checkDigests(payloadOf(eat.platform)); err != nil {
			t.Error(err)
		}
		for device, want := range et.Expected(t, name)[name]["devices"].(object) {
			et.WantClaims(t, payloadOf(eat.devices[device]), want.(object))
			eat.devices[device] += "A"
		}
		et.WantRefusal(t, eat.checkDigests(payloadOf(eat.platform)), "device-mismatch")
	}
}

func TestDetachedEAT(t *testing.T) {
	service, nonce := et.NewIssuer(t, "ES384"), []byte("nonce")
	opts := evidence.Options{Keys: service.Keys(), Issuer: et.IssuerName, ReportData: nonce}
	data := service.NVIDIA(nonce, devices{"GPU-10": {"dbgstat": "enabled"}, "GPU-2": nil, "SWITCH-0": nil})
	result, err := Verify(data, opts)
	if err != nil || !result.FreshnessChecked || len(result.Devices) != 3 {
		t.Fatalf("got %+v, %v", result, err)
	}
	if d := result.Devices; d[0].Debug || !d[1].Debug || d[1].Class != "gpu" || d[2].Class != "switch" {
		t.Errorf("got %+v", d)
	}

	genuine, _ := parseEAT(data)
	other, _ := parseEAT(service.NVIDIA(nonce, devices{"GPU-10": nil}))
	for name, change := range map[string]func(map[string]string){
		"replaced": func(d map[string]string) { d["GPU-10"] = other.devices["GPU-10"] },
		"dropped":  func(d map[string]string) { delete(d, "GPU-10") },
		"added":    func(d map[string]string) { d["GPU-3"] = d["GPU-2"] },
	} {
		t.Run(name, func(t *testing.T) {
			eat, _ := parseEAT(data)
			change(eat.devices)
			_, err := Verify([]byte(claims.Text([]any{[]string{"JWT", eat.platform}, eat.devices})), opts)
			et.WantRefusal(t, err, "device-mismatch")
		})
	}
	_, err = Verify(bytes.Replace(data, []byte(genuine.platform), et.Flip([]byte(genuine.platform), 96), 1), opts)
	et.WantRefusal(t, err, evidence.BadSignature)
	_, err = Verify(service.NVIDIA([]byte("old"), devices{"GPU-0": nil}), opts)
	et.WantRefusal(t, err, evidence.ReportDataMismatch)
	_, err = Verify(service.NVIDIA(nonce, devices{"GPU-0": {"eat_nonce": "00"}}), opts)
	et.WantRefusal(t, err, evidence.ReportDataMismatch)
	_, err = Verify(service.NVIDIA(nonce, devices{"GPU-0": {"exp": 1}}), opts)
	et.WantRefusal(t, err, "token-expired")
	_, err = Verify(service.NVIDIA(nonce, nil), opts)
	et.WantBadInput(t, err, "0 devices")
	service.Header = object{"alg": "none"}
	_, err = Verify(service.NVIDIA(nonce, devices{"GPU-0": nil}), opts)
	et.WantRefusal(t, err, "bad-algorithm")
}

func TestRealHopperReport(t *testing.T) {
	const name = "nvidia/hopper-report.hex"
	facts := et.Expected(t, name)[name]
	certs, err := pki.ParseCertificates(et.Sample(t, "nvidia/hopper-chain.pem"))
	if err != nil {
		t.Fatal(err)
	}
	opts := evidence.Options{Certs: certs, Time: facts.Time(t, "valid.use"), ReportData: facts.Bytes(t, "nonce")}
	result, err := Verify(et.Sample(t, name), opts)
	if err != nil || !result.FreshnessChecked {
		t.Fatalf("got %+v, %v", result, err)
	}
	if got := len(result.Devices[0].Claims["measurements"].(object)); float64(got) != facts["measurement_blocks"] {
		t.Errorf("got %d measurements", got)
	}
	report, _ := hex.DecodeString(strings.TrimSpace(string(et.Sample(t, name))))
	for i := 0; i < len(report); i += 211 {
		_, err := Verify([]byte(hex.EncodeToString(et.Flip(report, i))), opts)
		et.WantRefusal(t, err, evidence.BadSignature)
	}
	opts.Certs = slices.Concat(certs[:1], certs[2:])
	_, err = Verify(et.Sample(t, name), opts)
	et.WantRefusal(t, err, evidence.UntrustedRoot)
}

func TestGeneratedReport(t *testing.T) {
	gpu, nonce := et.NewGPU(t), []byte("nonce")
	opts := evidence.Options{TestRoots: gpu.Roots(), ReportData: nonce}
	result, err := Verify(gpu.Evidence(nonce, 1), opts)
	if err != nil {
		t.Fatal(err)
	}
	et.WantClaims(t, result.Devices[0].Claims, object{
		"measurements.1": et.Hash(0xb0), "config.driver_version": "1.2.3", "config.vbios_version": "04.03.02.01.0a", "uuid": nil,
	})
	_, err = Verify(gpu.Evidence(nonce, 1), evidence.Options{})
	et.WantRefusal(t, err, evidence.UntrustedRoot)
	_, err = Verify(gpu.Evidence([]byte("old"), 1), opts)
	et.WantRefusal(t, err, evidence.ReportDataMismatch)
	_, err = Verify(gpu.Evidence(nonce, 2), opts)
	et.WantRefusal(t, err, "device-mismatch")
	gpu.FirmwareID = make([]byte, 48)
	_, err = Verify(gpu.Evidence(nonce, 1), opts)
	et.WantRefusal(t, err, "device-mismatch")
}

func TestDevicesOfEachArchitecture(t *testing.T) {
	for chip, want := range map[string][3]string{
		"GH100": {"Hopper", "gpu", "NV_GPU_DRIVER_GH100_1.2.3"},
		"GB100": {"Blackwell", "gpu", "NV_GPU_CC_DRIVER_GB100_1.2.3"},
		"GB110": {"Blackwell", "gpu", "NV_GPU_CC_DRIVER_GB110_1.2.3"},
		"LS_10": {"LS10", "switch", "NV_SWITCH_BIOS_5612_0002_890_040302010A"},
	} {
		device := et.NewGPU(t).Another(chip)
		opts := evidence.Options{TestRoots: device.Roots()}
		result, err := Verify(et.ToolEvidence(nil, device), opts)
		if err != nil {
			t.Fatal(chip, err)
		}
		if d := result.Devices[0]; [3]string{claims.String(d.Claims, "arch"), d.Class, d.Measured.Needs[0][0]} != want || !d.Debug {
			t.Errorf("%s: got %+v, which needs %v", chip, d, d.Measured.Needs)
		}
		device.FirmwareID = make([]byte, 48) // which a Blackwell's certificate has in the second place
		_, err = Verify(et.ToolEvidence(nil, device), opts)
		et.WantRefusal(t, err, "device-mismatch")
	}
	other := et.NewGPU(t).Another("GZ900")
	_, err := Verify(other.Evidence(nil, 1), evidence.Options{TestRoots: other.Roots()})
	et.WantBadInput(t, err, "only the reports of Hopper")
}

func TestWhatAListDoesNotSign(t *testing.T) {
	gpu, nonce := et.NewGPU(t), []byte("nonce")
	opts, list := evidence.Options{TestRoots: gpu.Roots()}, string(et.ToolEvidence(nonce, gpu))
	result, err := Verify([]byte(list), opts)
	if err != nil || result.FreshnessChecked || result.Devices[0].Claims["x-nvidia-gpu-attestation-report-nonce-match"] != false {
		t.Errorf("the list's own nonce counts: %+v, %v", result, err)
	}
	_, err = Verify([]byte(strings.Replace(list, `"HOPPER"`, `"LS10"`, 1)), opts)
	et.WantRefusal(t, err, "device-mismatch")
	_, err = Verify([]byte(strings.Replace(list, `"nonce":"6e`, `"nonce":"00`, 1)), opts)
	et.WantRefusal(t, err, evidence.ReportDataMismatch)

	older := gpu.Another("GH100")
	older.FirmwareID, older.Trailing = nil, []byte("more")
	result, err = Verify(et.ToolEvidence(nonce, gpu, older), opts)
	if err != nil || slices.Contains(result.Checks, "firmware-id") || !slices.Equal(result.Unchecked, []string{"revocation", "firmware-id", "evidence.after-signature"}) {
		t.Errorf("got %+v, %v", result, err)
	}
}

func FuzzFirstFirmwareID(f *testing.F) {
	f.Add(evidence.Extension(et.NewGPU(f).Another("GB100").Leaf.Cert, tcbInfoExtension))
	f.Fuzz(func(t *testing.T, info []byte) {
		if id := firstFirmwareID(info); !bytes.Contains(info, id) {
			t.Errorf("the ID %x is not in the extension", id)
		}
	})
}

func FuzzVerify(f *testing.F) {
	f.Add(et.NewIssuer(f, "ES384").NVIDIA(nil, devices{"GPU-0": nil}))
	f.Add(et.NewGPU(f).Evidence(nil, 1))
	opts := evidence.Options{Keys: et.NewIssuer(f, "ES384").Keys(), Issuer: et.IssuerName}
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := Verify(data, opts); err == nil {
			t.Error("accepted evidence that no trusted key signed")
		}
	})
}

func FuzzParseReport(f *testing.F) {
	list := et.Members(f, et.NewGPU(f).Evidence(nil, 1))["device_evidence_list"].([]any)
	seed, _ := hex.DecodeString(claims.String(list[0], "evidence"))
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		signed, signature, rest, err := splitReport(data)
		if err == nil && !bytes.Equal(slices.Concat(signed, signature, rest), data) {
			t.Error("the pieces are not the report")
		}
		if report, err := parseReport(signed); err == nil && len(report.nonce) != nonceSize {
			t.Errorf("the nonce has %d bytes", len(report.nonce))
		}
	})
}
