// Package ear verifies another verifier's EAT Attestation Result.
package ear

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/appraise/internal/evidence/jwt"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/initdata"
	"github.com/rvctl/rvctl/internal/input"
)

// dotted gives the name that Trustee uses for each name of the newer drafts.
var dotted = map[string]string{
	"ear_status":                 "ear.status",
	"ear_verifier_id":            "ear.verifier-id",
	"ear_raw_evidence":           "ear.raw-evidence",
	"ear_trustworthiness_vector": "ear.trustworthiness-vector",
	"ear_attester_claims":        "ear.veraison.annotated-evidence",
}

// withTPM lists the TEEs whose init_data is a PCR.
var withTPM = []string{"tpm", "az-snp-vtpm", "azsnpvtpm", "az-tdx-vtpm", "aztdxvtpm"}

// Verify is an [evidence.Verifier]. The claims are the token's own; each that has
// a name with underscores is there under its dotted name too.
func Verify(token []byte, opts evidence.Options) (*evidence.Result, error) {
	result := &evidence.Result{}
	set, err := jwt.Profile{Algorithms: jwt.Asymmetric(), Sparse: true}.Verify(token, opts, result)
	if err != nil {
		return nil, err
	}
	submods, _ := set["submods"].(map[string]any)
	switch {
	case set["tcb-status"] != nil && len(submods) == 0:
		return nil, errors.New("the token is a simple token, not an EAR; --tee alibaba reads its tcb-status")
	case claims.String(set, "eat_profile") == "" || len(submods) == 0:
		return nil, errors.New("the token is not an EAR: it needs an eat_profile and at least one submodule")
	}
	if err := addDottedNames(set); err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(submods)) {
		submod, _ := submods[name].(map[string]any)
		if err := addDottedNames(submod); err != nil {
			return nil, err
		}
		if claims.String(submod, "ear.status") == "" {
			return nil, fmt.Errorf("the token's submodule %q has no status", name)
		}
		result.Debug = result.Debug || showsDebug(submod["ear.veraison.annotated-evidence"])
	}
	result.Claims = set

	// The binding is the CPU's: Trustee binds devices to other data.
	annotated := claims.Get(primary(submods), "ear.veraison.annotated-evidence")
	reportData := field(claims.String(annotated, "report_data"))
	initData := field(claims.String(annotated, "init_data"))
	if opts.ReportData != nil && hasNonce(set, opts.ReportData) {
		reportData = opts.ReportData
	}
	if opts.InitData != nil && slices.ContainsFunc(withTPM, func(tee string) bool { return claims.Get(annotated, tee) != nil }) {
		opts.InitData = initdata.PCR8(opts.InitData)
	}
	opts.ReportData, opts.InitData = jwt.Padded(opts.ReportData, reportData), jwt.Padded(opts.InitData, initData)
	if len(initData) == 32 && len(opts.InitData) > 32 {
		opts.InitData = opts.InitData[:32] // as SNP's host data holds a longer digest
	}
	if err := jwt.Bind(opts, reportData, initData, result); err != nil {
		return nil, err
	}
	set["report_data"] = claims.String(annotated, "report_data")
	set["init_data"] = claims.String(annotated, "init_data")
	return result, nil
}

func addDottedNames(set map[string]any) error {
	for underscored, name := range dotted {
		value, ok := set[underscored]
		if !ok {
			continue
		}
		if other, both := set[name]; both && claims.Text(other) != claims.Text(value) {
			return fmt.Errorf("the token's %q and %q differ", underscored, name)
		}
		set[name] = value
	}
	if ids, _ := set["ear_appraisal_policy_ids"].([]any); len(ids) == 1 && set["ear.appraisal-policy-id"] == nil {
		set["ear.appraisal-policy-id"] = ids[0]
	}
	return nil
}

// showsDebug looks for Trustee's claims of a debug guest, which the issuer's policy may have let pass.
func showsDebug(annotated any) bool {
	byTEE, _ := annotated.(map[string]any)
	for tee, own := range byTEE {
		if strings.HasSuffix(tee, "_claims") {
			continue // the guest's own data
		}
		if slices.Contains([]any{true, "true", "1"}, claims.Get(own, "policy_debug_allowed")) {
			return true
		}
		if attributes := jwt.Hex(claims.String(own, "quote", "body", "td_attributes")); len(attributes) > 0 && attributes[0] != 0 {
			return true
		}
	}
	return false
}

// primary returns the CPU's submodule, or the only one.
func primary(submods map[string]any) any {
	for name, submod := range submods {
		if len(submods) == 1 || name == "cpu0" {
			return submod
		}
	}
	return submods["cpu"]
}

// hasNonce looks in eat_nonce, which is one nonce or a list, as text or in base64.
func hasNonce(set map[string]any, want []byte) bool {
	return slices.ContainsFunc(claims.List(set["eat_nonce"]), func(item any) bool {
		nonce, _ := item.(string)
		return nonce == string(want) || bytes.Equal(input.Base64(nonce), want)
	})
}

// field decodes report_data or init_data, which Trustee writes in hex or base64.
func field(claim string) []byte {
	if data := jwt.Hex(claim); data != nil {
		return data
	}
	return input.Base64(claim)
}
