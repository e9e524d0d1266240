package appraise

import (
	"encoding/hex"
	"maps"

	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/rego"
)

// nested returns the claims as an EAR policy sees them, and as the token holds them.
func (a *Attester) nested() map[string]any {
	own := maps.Clone(a.device.Claims)
	in := map[string]any{a.tee: own}
	if value, ok := own["report_data"]; ok {
		in["report_data"], in["runtime_data_claims"] = value, nil
		if a.proof.FreshnessChecked {
			in["runtime_data_claims"] = a.binding.runtimeClaims
		}
	}
	if value, ok := own["init_data"]; ok {
		in["init_data"], in["init_data_claims"] = value, nil
		// Sample evidence passes init data on unchecked, so that policies can be tried.
		if a.proof.InitDataChecked || a.kind.name == "sample" {
			in["init_data_claims"] = a.binding.initDataClaims
		}
	}
	delete(own, "report_data")
	delete(own, "init_data")
	return in
}

// flat returns the claims as a simple policy sees them.
func (a *Attester) flat() map[string]any {
	nested := a.nested()
	in := map[string]any{"report_data": claims.String(nested, "report_data"), "init_data": claims.String(nested, "init_data")}
	prefix := a.tee + "."
	if a.kind.name == "alibaba" {
		prefix = "" // its claims are such a map already
	}
	own, _ := nested[a.tee].(map[string]any)
	claims.Flatten(in, prefix, own)
	return in
}

// input returns the claims in the shape that the policy's form calls for.
func (a *Attester) input(program *rego.Program) any {
	switch program.Form() {
	case rego.Allow:
		// Nested members come only on request: some policies test every member of input.
		in := a.flat()
		for name, value := range a.nested() {
			if program.Mentions(name) {
				in[name] = value
			}
		}
		return in
	case rego.NVMatch:
		// NVIDIA's policies may count the devices or compare them, so they get them all.
		var devices []any
		for _, device := range a.proof.Devices {
			set := maps.Clone(device.Claims)
			set["x-nvidia-device-type"] = map[string]string{"gpu": "gpu", "switch": "nvswitch"}[device.Class]
			devices = append(devices, set)
		}
		return devices
	default:
		return a.nested()
	}
}

// facts returns data.appraisal: what the verifier found, the same for every version of Trustee.
func (a *Attester) facts() map[string]any {
	digests := map[string]any{}
	for name, digest := range a.proof.Digests {
		digests[name] = hex.EncodeToString(digest)
	}
	for _, name := range []string{names.Combination, names.CombinationMRTD} {
		if digest := names.Combine(name, a.proof.Digests); digest != nil {
			digests[name] = hex.EncodeToString(digest)
		}
	}
	facts := map[string]any{
		"tee":               a.tee,
		"class":             a.device.Class,
		"debug":             a.device.Debug,
		"freshness_checked": a.proof.FreshnessChecked,
		"init_data_checked": a.proof.InitDataChecked,
		"digests":           digests,
		"init_data":         digests[a.kind.initData],
		"tcb":               nil,
	}
	if digest := a.proof.Digests["host_data"]; digest != nil && a.kind.name == "snp" {
		facts["init_data"] = a.version.SNPBytes(digest)
	}
	if tcb := a.proof.TCB; tcb != nil {
		facts["tcb"] = map[string]any{"checked": tcb.Checked, "status": tcb.Status}
	}
	return facts
}
