package rego

import (
	"testing"

	"github.com/rvctl/rvctl/internal/testing/evidencetest"
)

func TestAResourcePolicyNeedsAllowAndNoReferences(t *testing.T) {
	for rules, want := range map[string]string{
		"x := 1":          "has no rule allow",
		"allowed := true": "has no rule allow",
		`allow if query_reference_value("a") == null`: "is for attestation policies",
		`allow if { m := rvctl.match({}); m.a }`:      "is for attestation policies",
	} {
		_, err := CompileResourcePolicy("p.rego", []byte("package policy\n"+rules))
		evidencetest.WantBadInput(t, err, want)
	}
}
