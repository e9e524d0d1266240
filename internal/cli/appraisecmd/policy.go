package appraisecmd

import (
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
)

// A policyByClass returns the policy for "cpu", "gpu" or "switch".
type policyByClass func(class string) (*appraise.Policy, error)

func readPolicy(path string) (policyByClass, error) {
	if path == "" || path == "default" && command.Missing(path) {
		builtin := appraise.Builtin()
		return func(string) (*appraise.Policy, error) { return builtin, nil }, nil
	}
	policies, err := command.ReadPolicies(path)
	if err != nil {
		return nil, err
	}
	return func(class string) (*appraise.Policy, error) {
		if !policies[0].InConfigMap {
			return policies[0].Compiled, nil
		}
		// Only these: another key may hold a resource policy, whose "allow" would affirm.
		for _, id := range []string{"default_" + class, "default"} {
			if i := slices.IndexFunc(policies, func(p command.AttestationPolicy) bool { return p.ID == id }); i >= 0 {
				return policies[i].Compiled.WithID("default"), nil
			}
		}
		return nil, input.FileError(path, fmt.Errorf("no ConfigMap has the key default_%s.rego or default.rego; to use another policy, put it in a file of its own", class))
	}, nil
}
