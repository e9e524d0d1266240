package appraise

import (
	"context"

	"github.com/rvctl/rvctl/appraise/internal/rego"
)

// A ResourcePolicy is the Rego policy with which Trustee's key broker decides who gets a secret.
type ResourcePolicy struct{ program *rego.Program }

// CompileResourcePolicy reads a policy that has the rule allow. file names it in errors.
func CompileResourcePolicy(file string, source []byte) (*ResourcePolicy, error) {
	program, err := rego.CompileResource(file, source)
	if err != nil {
		return nil, err
	}
	return &ResourcePolicy{program}, nil
}

// Allows runs the policy with a token's claims as input, and with data, which describes the request.
func (p *ResourcePolicy) Allows(ctx context.Context, claims, data map[string]any) (bool, error) {
	return p.program.Allows(ctx, claims, data)
}
