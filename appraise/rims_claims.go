package appraise

import (
	"encoding/json"
	"slices"
	"strconv"

	"github.com/rvctl/rvctl/appraise/internal/evidence/nvidia"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/rim"
)

// rimClaims has NVIDIA's words for each sort of RIM: the start of its claims, and its name as the source of a mismatch.
var rimClaims = map[string]struct{ prefix, source string }{
	names.DriverRIM: {"x-nvidia-gpu-driver-rim-", "Driver"},
	names.VBIOSRIM:  {"x-nvidia-gpu-vbios-rim-", "Firmware"},
	names.SwitchRIM: {"x-nvidia-switch-bios-rim-", "Firmware"},
}

// addClaims adds the claims that NVIDIA's local verifier takes from RIMs.
func (c *comparison) addClaims(set map[string]any) {
	var records []any
	result, allFound := c.result(), true
	for _, p := range c.parts {
		words := rimClaims[p.name()]
		worst, found := p.worst()
		for _, check := range []string{"fetched", "signature-verified", "version-match", "measurements-available"} {
			set[words.prefix+check] = found
		}
		if allFound = allFound && found; !found {
			continue
		}
		status := "valid"
		if slices.ContainsFunc(p.verdicts, func(v verdict) bool { return !v.nearest[0].valid }) {
			status = "expired"
		}
		set[words.prefix+"cert-chain"] = nvidia.ChainClaims(status, worst.NotAfter)
		for _, v := range p.verdicts {
			for _, m := range v.nearest[0].mismatches {
				records = append(records, mismatchRecord(m, words.source))
			}
		}
	}
	if len(c.parts) > 1 {
		set["x-nvidia-gpu-vbios-index-no-conflict"] = allFound && !c.conflict
	}
	set["measres"], set["x-nvidia-mismatch-measurement-records"] = result, nil
	set["x-nvidia-overall-att-result"] = c.reasons() == nil
	switch result {
	case measurementsMatch: // NVIDIA's verifier makes these null otherwise, which Rego takes for true
		set["secboot"], set["dbgstat"] = true, "disabled"
	case measurementsDiffer:
		set["x-nvidia-mismatch-measurement-records"] = records
	}
}

func mismatchRecord(m rim.Mismatch, source string) map[string]any {
	number := func(n int) json.Number { return json.Number(strconv.Itoa(n)) }
	return map[string]any{
		"index": number(m.Index), "measurementSource": source,
		"goldenValue": m.Expected[0], "goldenSize": number(len(m.Expected[0]) / 2),
		"runtimeValue": m.Measured, "runtimeSize": number(len(m.Measured) / 2),
	}
}
