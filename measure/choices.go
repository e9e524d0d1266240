package measure

import (
	"slices"

	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/measure/internal/modeldir"
	"github.com/rvctl/rvctl/measure/internal/sev"
)

var (
	algorithms     = []string{"sha256", "sha384", "sha512", "sha1"}
	usualTDXValues = []string{"mr_td", "rtmr_1", "rtmr_2", "tdvfkernel", "tdvfkernelparams"}
)

// Choices returns the values of a flag that takes only certain words, and nil for any other.
func (k Kind) Choices(flag string) []string {
	if _, ok := k.flag(flag); !ok {
		return nil
	}
	switch flag {
	case "algorithm", "bank", "hash":
		return slices.Clone(algorithms)
	case "as":
		if k.Name == "policy" {
			return []string{names.HostData, names.MRConfigID}
		}
		return []string{names.PCR8, names.HostData, names.MRConfigID, "digest"}
	case "initrd-option":
		return []string{"after", "before"}
	case "kernel-header":
		return []string{"patched", "unpatched"}
	case "mode":
		return []string{sev.ModeSNP, sev.ModeSEV, sev.ModeES, sev.ModeFirmwareHash, sev.ModeSVSM}
	case "output-format":
		return []string{"hex", "base64"}
	case "page-order":
		return []string{"single-pass", "two-pass"}
	case "scheme":
		return []string{string(modeldir.JCS), string(modeldir.FlatBuffers), string(modeldir.SHA256List)}
	case "separator":
		return []string{"rtmr0", "rtmr1"}
	case "value":
		return append(slices.Clone(usualTDXValues), names.Combination, names.CombinationMRTD)
	case "vcpu-type":
		var types []string
		for _, m := range sev.Models {
			types = append(types, m.Names...)
		}
		return types
	case "vmm-type":
		return []string{sev.QEMU, sev.EC2, sev.GCE}
	}
	return nil
}
