package appraise_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/rim"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const vbiosID = "NV_GPU_VBIOS_1010_0200_882_040302010A"

// A bench is a generated GPU, and the RIMs that it matches.
type bench struct {
	*testing.T
	ctx           context.Context
	gpu           *et.GPU
	signer        *et.RIMSigner
	driver, vbios []byte
	policy        *appraise.Policy
	request       appraise.Request
}

func newBench(t *testing.T) *bench {
	b := &bench{T: t, gpu: et.NewGPU(t), signer: et.NewRIMSigner(t), policy: appraise.Builtin()}
	b.ctx = pki.WithTestRoots(t.Context(), b.gpu.Root.Cert, b.signer.Root.Cert)
	b.driver, b.vbios = b.signer.RIM("GH100", et.DriverVersion, et.DriverHashes()), b.vbiosWith(et.VBIOSHashes())
	return b
}

func (b *bench) vbiosWith(hashes et.Hashes) []byte {
	return b.signer.RIM("GH100", et.VBIOSVersion, hashes)
}

// release returns the values of RIMs as a store has them.
func (b *bench) release(publisher, withdrawn string, files ...[]byte) (list []appraise.Value) {
	for _, file := range files {
		for _, v := range must(rim.Verify(file, "", pki.TestRootsFrom(b.ctx))).Values() {
			list = append(list, appraise.Value{
				Name: v.Name, JSON: fmt.Appendf(nil, "[%q]", v.Digest), Publisher: publisher, Release: "gpus", Version: "1" + withdrawn, Withdrawn: withdrawn,
			})
		}
	}
	return list
}

func (b *bench) judge(status appraise.Status, reason string, lists ...[]appraise.Value) *appraise.Result {
	b.Helper()
	request := b.request
	if request.TEE, request.RuntimeRaw = "nvidia", nonce; request.Evidence == nil {
		request.Evidence = b.gpu.Evidence(nonce, 1)
	}
	result := must(b.policy.Explain(b.ctx, must(appraise.Verify(b.ctx, request))[0], references(lists...)))
	wantStatus(b.T, result, status, reason)
	return result
}

const good, bad = appraise.Affirming, appraise.Contraindicated

func TestRealDevicesAndRIMs(t *testing.T) {
	var expected struct {
		NVIDIA map[string]json.RawMessage
	}
	testkit.Check(t, json.Unmarshal(must(os.ReadFile(testkit.Data(t, "vendor/expected.json"))), &expected))
	for _, name := range []string{"h100-545-report.hex", "switch-evidence.json", "coco-report.hex"} {
		var facts struct {
			At         time.Time
			Mismatches map[string][]int
		}
		testkit.Check(t, json.Unmarshal(expected.NVIDIA[name], &facts))
		for file, want := range facts.Mismatches {
			request := realRequest(t, name)
			request.At, request.RIMs = facts.At, [][]byte{et.NVIDIASample(t, file)}
			result := must(appraise.Builtin().Explain(t.Context(), must(appraise.Verify(t.Context(), request))[0], nil))
			got, compared := []int{}, 0
			for _, f := range result.Explanation.References {
				var index int
				if _, err := fmt.Sscanf(f.Name, "%s index %d", new(string), &index); err == nil {
					got = append(got, index)
				} else if f.Outcome != "missing" {
					compared++
				}
			}
			if compared != 1 || !slices.Equal(got, want) {
				t.Errorf("%s with %s: %d RIMs differ at %v, want one at %v", name, file, compared, got, want)
			}
		}
	}
	for name, id := range map[string]string{"blackwell-report.hex": "NV_GPU_CC_DRIVER_GB100_575.32", "hopper-evidence.json": "NV_GPU_VBIOS_G520_0200_885_9600A50001"} {
		request := realRequest(t, name)
		request.At = time.Date(2026, 9, 1, 0, 0, 0, 0, time.UTC)
		result := must(appraise.Builtin().Appraise(t.Context(), must(appraise.Verify(t.Context(), request))[0], nil))
		if wantStatus(t, result, bad, id+" is missing"); !slices.Contains(result.Checks, "firmware-id") {
			t.Errorf("%s passed only %v", name, result.Checks)
		}
	}
}

func realRequest(t *testing.T, name string) appraise.Request {
	request := appraise.Request{TEE: "nvidia", Evidence: et.NVIDIASample(t, name)}
	if stem, bare := strings.CutSuffix(name, "report.hex"); bare {
		request.Certs = must(pki.ParseCertificates(et.NVIDIASample(t, stem+"chain.pem")))
	}
	return request
}

func TestCommittedRIMs(t *testing.T) {
	if *regenerate {
		b := newBench(t)
		for name, data := range map[string][]byte{
			"roots.pem": et.PEM(pki.TestRootsFrom(b.ctx)...), "evidence.json": et.ToolEvidence(nonce, b.gpu, b.gpu.Another("LS_10")),
			"driver.xml": b.driver, "vbios.json": et.RIMReply(vbiosID, b.vbios), "switch.xml": b.signer.RIM("LS10", et.VBIOSVersion, et.VBIOSHashes()),
		} {
			testkit.Check(t, os.WriteFile(et.NVIDIAFixture(name), data, 0o644))
		}
	}
	read := func(name string) []byte { return must(os.ReadFile(et.NVIDIAFixture(name))) }
	ctx := pki.WithTestRoots(t.Context(), must(pki.ParseCertificates(read("roots.pem")))...)
	devices := must(appraise.Verify(ctx, appraise.Request{
		TEE: "nvidia", Evidence: read("evidence.json"), RuntimeRaw: nonce, RIMs: [][]byte{read("driver.xml"), read("vbios.json"), read("switch.xml")},
	}))
	for i, class := range []string{"gpu", "switch"} {
		result := must(appraise.Builtin().Appraise(ctx, devices[i], nil))
		if wantStatus(t, result, good, ""); result.Class != class || !slices.Contains(result.Checks, "rim") || !slices.Equal(result.Unchecked, []string{"revocation"}) {
			t.Errorf("got %+v", result)
		}
	}
}

func TestNVIDIAsRulesOfComparison(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*et.GPU)
		status appraise.Status
		reason string
	}{
		"as it is":           {func(*et.GPU) {}, good, ""},
		"an alternative":     {func(g *et.GPU) { g.Measured[7] = et.Hash(0xee) }, good, ""},
		"an inactive index":  {func(g *et.GPU) { g.Measured[3] = et.Hash(1) }, good, ""},
		"another driver":     {func(g *et.GPU) { g.Measured[7] = et.Hash(1) }, bad, "NV_GPU_DRIVER_GH100_1.2.3 of site at index 7"},
		"not the zeros":      {func(g *et.GPU) { g.Measured[2] = et.Hash(1) }, bad, vbiosID + " of site at index 2"},
		"no such block":      {func(g *et.GPU) { delete(g.Measured, 2) }, bad, "at index 2"},
		"the decoder is off": {func(g *et.GPU) { g.Measured[35], g.Decoder = et.Hash(1), 0x55 }, good, ""},
		"the decoder is on":  {func(g *et.GPU) { g.Measured[35] = et.Hash(1) }, bad, "at index 35"},
		"or neither":         {func(g *et.GPU) { g.Decoder = 0 }, bad, "NVDEC0"},
		"another chip":       {func(g *et.GPU) { *g = *g.Another("GB100") }, bad, "NV_GPU_CC_DRIVER_GB100_1.2.3 of site is missing"},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			c.change(b.gpu)
			if result := b.judge(c.status, c.reason, b.release("site", "", b.driver, b.vbios)); len(result.UnreadValues) > 0 {
				t.Errorf("unread: %v", result.UnreadValues)
			}
		})
	}
	b := newBench(t)
	b.judge(bad, "an active index in common", b.release("site", "", b.driver, b.vbiosWith(et.Hashes{7: {et.Hash(0xd7)}})))
	b.judge(bad, vbiosID+" is missing", b.release("site", "", b.driver))
}

func TestARIMCountsOnlyForItsID(t *testing.T) {
	b := newBench(t)
	b.judge(good, "", b.release("site", "", b.driver, et.RIMReply(vbiosID, b.vbios)))
	for _, other := range [][]byte{
		et.RIMReply("NV_GPU_VBIOS_G520_0200_885_040302010A", b.vbios),
		b.signer.RIM("GH100", "04.03.02.01.0B", et.VBIOSHashes()),
		b.signer.RIM("GB100", et.VBIOSVersion, et.VBIOSHashes()),
		b.signer.RIM("LS10", et.VBIOSVersion, et.VBIOSHashes()),
	} {
		b.judge(bad, "is missing", b.release("site", "", b.driver, other))
	}
}

func TestIssuesStayApartAndWhole(t *testing.T) {
	b := newBench(t)
	first, second := b.vbiosWith(et.Hashes{0: {et.Hash(0xb0)}, 1: {et.Hash(1)}}), b.vbiosWith(et.Hashes{0: {et.Hash(1)}, 1: {et.Hash(0xb1)}})
	b.judge(bad, "differs", b.release("site", "", b.driver, first, second))
	b.judge(good, "", b.release("site", "", b.driver, first, b.vbios, second))

	// Without the index at which it differs, the first would match.
	for _, lose := range []func([]appraise.Value, int) []appraise.Value{
		func(list []appraise.Value, i int) []appraise.Value { return slices.Delete(list, i, i+1) },
		func(list []appraise.Value, i int) []appraise.Value { list[i].Withdrawn = "deleted"; return list },
	} {
		list := b.release("site", "", b.driver, first)
		b.judge(bad, "no longer live: incomplete", lose(list, len(list)-1))
	}
}

func TestEveryPublisherOfRIMsHasItsSay(t *testing.T) {
	b := newBench(t)
	vendor, newer := b.release("vendor", "", b.driver, b.vbios), b.signer.RIM("GH100", "1.2.4", et.DriverHashes())
	b.judge(good, "", vendor, b.release("site", "", b.driver))
	b.judge(bad, "1.2.3 of site is missing", vendor, b.release("site", "", newer))
	for _, withdrawn := range []string{"revoked", "expired", "replaced"} {
		b.judge(bad, "of site is no longer live: "+withdrawn, vendor, b.release("site", withdrawn, b.driver))
		b.judge(bad, "of site is missing", vendor, b.release("site", withdrawn, newer))
	}
	b.judge(good, "", vendor, b.release("site", "deleted", newer))
	b.judge(good, "", vendor, b.release("vendor", "revoked", b.driver))

	grouped := slices.Concat(vendor, b.release("site", "", newer))
	for i := range grouped {
		grouped[i].Group = "either"
	}
	b.judge(good, "", grouped)
	b.judge(bad, "", b.release("vendor", "revoked", b.driver, b.vbios))

	b.judge(good, "", vendor, loose(object{"allowed_vbios_versions": []string{"04.03.02.01.0a"}}))
	b.judge(good, "", vendor, loose(object{"allowed_vbios_versions": []string{"04.03.02.01.0A"}}))
	b.judge(appraise.Warning, "allowed_driver_versions does not match", vendor, loose(object{"allowed_driver_versions": []string{"1.2.4"}}))

	vendor[0].Insecure = true
	if got := b.judge(good, "", vendor).InsecureValues; !slices.Equal(got, []string{"nvidia_driver_rim"}) {
		t.Errorf("the insecure values are %v", got)
	}
}

func TestGivenRIMsAndTheStore(t *testing.T) {
	b := newBench(t)
	b.request.RIMs = [][]byte{b.vbios}
	result := b.judge(good, "", b.release("site", "", b.driver, b.vbiosWith(et.Hashes{0: {et.Hash(1)}})))
	if !slices.Equal(result.UnreadValues, []string{"nvidia_vbios_rim"}) {
		t.Errorf("unread: %v", result.UnreadValues)
	}
	b.judge(bad, "no longer live: revoked", b.release("site", "", b.driver), b.release("site", "revoked", et.RIMReply(vbiosID, b.vbios)))

	request := appraise.Request{TEE: "nvidia", Evidence: b.gpu.Evidence(nonce, 1), RIMs: [][]byte{et.NewRIMSigner(t).RIM("GH100", "1.2.3", et.DriverHashes())}}
	_, err := appraise.Verify(b.ctx, request)
	et.WantRefusal(t, err, "untrusted-root")
	service := et.NewIssuer(t, "ES384")
	request.Evidence, request.Keys, request.Issuer = service.NVIDIA(nonce, map[string]object{"GPU-0": nil}), service.Keys(), et.IssuerName
	_, err = appraise.Verify(b.ctx, request)
	et.WantBadInput(t, err, "RIMs apply to the report")
}

func TestARIMEndsWithItsCertificates(t *testing.T) {
	b := newBench(t)
	list := b.release("site", "", b.driver)
	r := must(rim.Verify(b.vbios, "", pki.TestRootsFrom(b.ctx)))
	r.NotAfter = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, v := range r.Values() {
		list = append(list, loose(object{v.Name: []string{v.Digest}})...)
	}
	b.request.At = r.NotAfter
	b.judge(good, "", list)
	b.request.At = r.NotAfter.Add(time.Second)
	b.judge(bad, "valid only from 2020-01-01T00:00:00Z to 2030-01-01T00:00:00Z", list)
	b.policy = compile(`nv_match { input[0]["x-nvidia-gpu-vbios-rim-cert-chain"]["x-nvidia-cert-status"] == "expired" }`)
	if got := b.judge(good, "", list).Unchecked; !slices.Contains(got, "rim") {
		t.Errorf("unchecked: %v", got)
	}
}

func TestPoliciesForNVIDIAsSDK(t *testing.T) {
	b := newBench(t)
	second := b.gpu.Another("GH100")
	all := b.release("site", "", b.driver, b.vbios)
	try := func(status appraise.Status, test string, list []appraise.Value) {
		t.Helper()
		b.policy = compile("import future.keywords.every\nnv_match { count(input) == 2; every d in input { " + test + " } }")
		b.request.Evidence = et.ToolEvidence(nonce, b.gpu, second)
		b.judge(status, "", list)
	}
	const forgiving = `d.measres != "not-run"; count([r | r := d["x-nvidia-mismatch-measurement-records"][_]; r.index != 7]) == 0`
	try(good, `d["x-nvidia-device-type"] == "gpu"; d.secboot; d.dbgstat == "disabled"; d.measres == "success"`, all)
	try(bad, `d["x-nvidia-gpu-attestation-report-cert-chain"]["x-nvidia-cert-ocsp-status"] == "good"`, all)
	second.Measured[7] = et.Hash(1)
	try(bad, `d.secboot`, all)
	try(good, forgiving, all)
	try(bad, forgiving, b.release("site", "", b.driver))
	second.Measured[1] = et.Hash(1)
	try(bad, forgiving, all)
}

func TestTokensWithClaimsOfVersion2(t *testing.T) {
	b, service := newBench(t), et.NewIssuer(t, "ES384")
	b.request.Keys, b.request.Issuer = service.Keys(), et.IssuerName
	versions := loose(object{"allowed_driver_versions": []string{"1.2.3"}, "allowed_vbios_versions": []string{"96.00.74.00.1a"}})
	try := func(version string, validated bool, status appraise.Status, reason string) *appraise.Result {
		t.Helper()
		b.request.Evidence = service.NVIDIAWith(object{"x-nvidia-ver": version}, nonce, map[string]object{"GPU-0": {
			"x-nvidia-gpu-attestation-report-cert-chain": nil, "x-nvidia-gpu-attestation-report-cert-chain-validated": validated,
			"x-nvidia-gpu-vbios-version": "96.00.74.00.1A",
		}})
		return b.judge(status, reason, versions, b.release("site", "", b.driver))
	}
	if got := try("2.0", true, good, "").UnreadValues; !slices.Equal(got, []string{"nvidia_driver_rim"}) {
		t.Errorf("unread: %v", got)
	}
	try("2.0", false, bad, "cert-chain-validated is not true")
	try("3.0", true, bad, "ocsp-status is not good")
}
