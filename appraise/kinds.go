package appraise

import (
	"fmt"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/alibaba"
	"github.com/rvctl/rvctl/appraise/internal/evidence/azure"
	"github.com/rvctl/rvctl/appraise/internal/evidence/ear"
	"github.com/rvctl/rvctl/appraise/internal/evidence/maa"
	"github.com/rvctl/rvctl/appraise/internal/evidence/nvidia"
	"github.com/rvctl/rvctl/appraise/internal/evidence/psa"
	"github.com/rvctl/rvctl/appraise/internal/evidence/sample"
	"github.com/rvctl/rvctl/appraise/internal/evidence/snp"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tdx"
	"github.com/rvctl/rvctl/appraise/internal/evidence/tpm"
	"github.com/rvctl/rvctl/internal/input"
)

// A kind is one kind of evidence. Its built-in policy is builtin/<name>.rego.
type kind struct {
	name      string
	olderName string
	verify    evidence.Verifier
	// initData names the digest that init data is bound to, if any is.
	initData string
}

var kinds = []kind{
	{name: "snp", verify: snp.Verify, initData: "host_data"},
	{name: "tdx", verify: tdx.Verify, initData: "mr_config_id"},
	{name: "az-snp-vtpm", olderName: "azsnpvtpm", verify: azure.VerifySNP, initData: "pcr08"},
	{name: "az-tdx-vtpm", olderName: "aztdxvtpm", verify: azure.VerifyTDX, initData: "pcr08"},
	{name: "tpm", verify: tpm.Verify, initData: "pcr08"},
	{name: "psa", verify: psa.Verify},
	{name: "maa", verify: maa.Verify, initData: "host_data"},
	{name: "alibaba", verify: alibaba.Verify, initData: "mr_config_id"},
	{name: "nvidia", verify: nvidia.Verify},
	{name: "ear", verify: ear.Verify},
	{name: "sample", verify: sample.Verify},
}

// uncheckedTEEs are those that only Trustee knows. They are no slips for one of ours.
var uncheckedTEEs = []string{"cca", "csv", "hygondcu", "hygontpm", "sampledevice", "se", "sgx", "system"}

// TEEs lists the kinds of evidence. [Verify] also knows their older names.
func TEEs() []string {
	var names []string
	for _, k := range kinds {
		names = append(names, k.name)
	}
	return names
}

func findKind(tee string) (kind, error) {
	for _, k := range kinds {
		if tee != "" && (tee == k.name || tee == k.olderName) {
			return k, nil
		}
	}
	if slices.Contains(uncheckedTEEs, tee) {
		return kind{}, fmt.Errorf("rvctl cannot check evidence of Trustee's TEE %q; it checks %s", tee, strings.Join(TEEs(), ", "))
	}
	return kind{}, input.Unknown("TEE", tee, TEEs())
}
