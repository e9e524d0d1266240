package rego

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
)

// A ResourcePolicy is the policy with which Trustee's key broker decides who gets a secret.
type ResourcePolicy struct{ program *Program }

// CompileResourcePolicy reads a policy whose verdict is the rule allow, whatever others it has. file names it in errors.
func CompileResourcePolicy(file string, source []byte) (*ResourcePolicy, error) {
	p, err := Compile(file, source)
	if errors.Is(err, errNoClaim) || err == nil && len(p.compiler.GetRulesExact(packageRef().Append(ast.StringTerm("allow")))) == 0 {
		return nil, fmt.Errorf("%s: has no rule allow, which a resource policy needs", file)
	} else if err != nil {
		return nil, err
	}
	for _, own := range declarations() {
		ast.WalkRefs(p.compiler.Modules[file], func(ref ast.Ref) bool {
			if ref.String() == own.Name {
				err = fmt.Errorf("%s: %s is for attestation policies; a resource policy has data.rvctl.releases", file, own.Name)
			}
			return false
		})
	}
	if err != nil {
		return nil, err
	}
	p.verdict = verdictRules{form: Allow, whole: "allow"}
	if p.query, err = p.queryCompiler.Compile(ast.MustParseBody(p.verdict.query())); err != nil {
		return nil, describe(file, err)
	}
	return &ResourcePolicy{p}, nil
}

// Allows runs the policy with a token's claims as input, and with data, which describes the request.
func (p *ResourcePolicy) Allows(ctx context.Context, input, data map[string]any) (bool, error) {
	root := map[string]any{}
	maps.Copy(root, data)
	outcome, err := p.program.Eval(ctx, Query{Input: input, Root: root, Now: time.Now()})
	return err == nil && outcome.allowed, err
}
