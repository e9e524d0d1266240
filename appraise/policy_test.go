package appraise_test

import (
	"encoding/base64"
	"maps"
	"testing"

	"github.com/rvctl/rvctl/appraise"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

// Each policy is written as that version's users write theirs.
func TestPoliciesOfEachTrusteeVersion(t *testing.T) {
	m := newMachine(t)
	for name, test := range map[string]struct {
		version, source string
		bootloader      any
	}{
		"simple, flat, Rego v0": {"v0.13", `import future.keywords.in
			default allow = false
			allow { input["snp.measurement"] in data.reference.snp_launch_measurement; input["snp.policy_debug_allowed"] == "0" }`, nil},
		"allowed, nested, no default": {"", `allowed { input.snp.measurement == data.reference.snp_launch_measurement[_] }`, nil},
		"separate rules": {"v0.13", `import rego.v1
			default executables := 33
			executables := 3 if input.snp.measurement in data.reference.snp_launch_measurement
			hardware := 2 if input.snp.reported_tcb_bootloader in data.reference.bootloader`, "10"},
		"result": {"v0.16", `default software := 33
			software := 3 if { input.snp.measurement in query_reference_value("snp_launch_measurement"); input.snp.reported_tcb_bootloader in data.reference.bootloader }
			result := {"executables": software, "file-system": 0}`, 10},
		"trust_claims, base64": {"v0.17", `default executables := 33
			executables := 3 if { input.snp.measurement in query_reference_value("snp_launch_measurement"); input.init_data in query_reference_value("init_data") }
			trust_claims := {"executables": executables}`, nil},
		"trust_claims, hex": {"", `default executables := 33
			executables := 3 if { input.snp.measurement in query_reference_value("snp_launch_measurement"); input.init_data in query_reference_value("init_data") }
			trust_claims := {"executables": executables}`, nil},
		"Anolis": {"anolis", `default executables := 33
			listed(claim, unused) if claim in query_reference_value("snp_launch_measurement")
			executables := 3 if { listed(input.snp.measurement, 0); input.snp.policy_migrate_ma == "0" }
			hardware := 2 if { input.tpm; query_artifact_server({}) }
			file_system := 0`, nil},
	} {
		t.Run(name, func(t *testing.T) {
			attester, policy := m.attest(guest, appraise.Request{Trustee: test.version}), compile(test.source)
			stored := object{"init_data": hostData, "bootloader": []any{test.bootloader}}
			for _, spelling := range []any{measurement, []string{base64.StdEncoding.EncodeToString(guest.Measurement)}} {
				stored["snp_launch_measurement"] = spelling
				wantStatus(t, must(policy.Appraise(t.Context(), attester, references(loose(stored)))), appraise.Affirming, "")
			}
			stored["snp_launch_measurement"] = other48
			if result := must(policy.Appraise(t.Context(), attester, references(loose(stored)))); result.Status == appraise.Affirming {
				t.Errorf("another measurement is affirmed: %v", result.Vector)
			}
		})
	}
}

func TestSNPDigestsAreRespelledByTheirKind(t *testing.T) {
	attester := newMachine(t).attest(guest, appraise.Request{Trustee: "v0.15"})
	policy := compile(`allow if input.snp.measurement in data.reference.mine`)
	for kind, want := range map[string]appraise.Status{"snp": appraise.Affirming, "binary": appraise.Contraindicated} {
		refs := references(values(appraise.Value{Kind: kind}, object{"mine": measurement}))
		wantStatus(t, must(policy.Appraise(t.Context(), attester, refs)), want, "")
	}
}

func TestStatusIsTheWorstTier(t *testing.T) {
	attester := newMachine(t).fresh()
	for claim, want := range map[string]appraise.Status{
		"0": appraise.None, "1": appraise.None, "-1": appraise.None,
		"2": appraise.Affirming, "31": appraise.Affirming, "-2": appraise.Affirming, "-32": appraise.Affirming,
		"32": appraise.Warning, "95": appraise.Warning, "-33": appraise.Warning, "-96": appraise.Warning,
		"96": appraise.Contraindicated, "127": appraise.Contraindicated, "-97": appraise.Contraindicated, "-128": appraise.Contraindicated,
		"2\nexecutables := 33": appraise.Warning, "97\nexecutables := 33": appraise.Contraindicated,
	} {
		wantStatus(t, must(compile("configuration := 0\nhardware := "+claim).Appraise(t.Context(), attester, nil)), want, "")
	}
}

func TestNVIDIAPolicySeesEveryDevice(t *testing.T) {
	service := et.NewIssuer(t, "ES384")
	policy := compile(`import future.keywords.every
		default nv_match := false
		nv_match { count(input) == 2; input[1]["x-nvidia-device-type"] == "nvswitch"; every device in input { device.secboot } }`)
	for secboot, want := range map[bool]appraise.Status{true: appraise.Affirming, false: appraise.Contraindicated} {
		data := service.NVIDIA(nonce, map[string]object{"GPU-0": nil, "SWITCH-0": {"secboot": secboot}})
		for _, attester := range must(appraise.Verify(t.Context(), appraise.Request{TEE: "nvidia", Evidence: data, Keys: service.Keys(), Issuer: et.IssuerName})) {
			wantStatus(t, must(policy.Appraise(t.Context(), attester, nil)), want, "")
		}
	}
	_, err := policy.Appraise(t.Context(), newMachine(t).fresh(), nil)
	et.WantBadInput(t, err, "judges NVIDIA's devices")
}

func with(base object, changes object) object {
	all := maps.Clone(base)
	maps.Copy(all, changes)
	return all
}
