package appraise

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/appraise/internal/token"
	"github.com/rvctl/rvctl/internal/rego"
)

// A Status is the worst tier among the claims of a trust vector.
type Status string

// The tiers of an EAR. A claim of -1, 0 or 1 says nothing, and counts as None.
const (
	None            Status = "none"
	Affirming       Status = "affirming"
	Warning         Status = "warning"
	Contraindicated Status = "contraindicated"
)

func statusOf(vector map[string]int8) Status {
	worst := 0
	for _, claim := range vector {
		switch {
		case claim >= 96 || claim <= -97:
			worst = 3
		case claim >= 32 || claim <= -33:
			worst = max(worst, 2)
		case claim >= 2 || claim <= -2:
			worst = max(worst, 1)
		}
	}
	return []Status{None, Affirming, Warning, Contraindicated}[worst]
}

// A Result is a policy's verdict on one attester.
type Result struct {
	Class  string `json:"class"`
	Status Status `json:"status"`
	// Vector holds the trust claims that the policy set, such as "executables".
	Vector map[string]int8 `json:"vector"`
	// Reasons tells what stands against the attester, as far as the policy says.
	Reasons []string `json:"reasons"`

	// Checks names the checks of the evidence that ran and passed.
	Checks []string `json:"checks"`
	// Unchecked names those that did not run: "signature", "freshness", "init-data", "tcb",
	// for NVIDIA's devices "revocation", "firmware-id" and "rim",
	// and each member of the evidence that nothing checked, as in "evidence.gpu_evidence".
	Unchecked []string `json:"unchecked"`
	// InsecureValues lists the names that the policy read and that have an insecure value.
	InsecureValues []string `json:"insecureValues"`
	// UnreadValues lists the names that have a live value for this guest, and that the policy did not read.
	UnreadValues []string `json:"unreadValues"`

	// Explanation is set by [Policy.Explain].
	Explanation *Explanation `json:"explanation,omitzero"`

	attester *Attester
	asked    []string
	askedAll bool
	releases []Release
	// signed is what a token says, out of the reach of changes to the fields above.
	signed token.Appraisal
}

// NamesRead returns the names that the policy asked for, whether or not they have values, and
// whether it took all values at once. A caller with a large store can so load only the releases
// that matter: if the policy asked for a name that was left out, load that and appraise again.
func (r *Result) NamesRead() (names []string, all bool) { return slices.Clone(r.asked), r.askedAll }

// Appraise runs the policy. references may be nil, for none. It is an error if the
// policy fails, runs too long or sets no claim.
func (p *Policy) Appraise(ctx context.Context, attester *Attester, references *References) (*Result, error) {
	return p.run(ctx, attester, references, false)
}

// Explain is [Policy.Appraise] with an [Explanation], and slower.
func (p *Policy) Explain(ctx context.Context, attester *Attester, references *References) (*Result, error) {
	return p.run(ctx, attester, references, true)
}

func (p *Policy) run(ctx context.Context, a *Attester, references *References, explain bool) (*Result, error) {
	if a == nil || a.proof == nil {
		return nil, errors.New("the attester does not come from Verify")
	}
	program, err := p.compiled(a.kind)
	if err != nil {
		return nil, err
	}
	if program.Form() == rego.NVMatch && len(a.proof.Devices) == 0 {
		return nil, fmt.Errorf("the policy %s has the rule nv_match, which judges NVIDIA's devices and not %s", p.id, a.tee)
	}
	if err := a.checkVMPL(program.Program); err != nil {
		return nil, err
	}
	if references == nil {
		references, _ = NewReferences(nil)
	}
	now := a.now()
	v, err := references.view(now, a.target())
	if err != nil {
		return nil, err
	}

	a, rims := a.withRIMs(v, now, program.Form() == rego.NVMatch)
	m := &matcher{set: v.set, guest: a.guest()}
	in := a.input(program.Program)
	outcome, err := program.Eval(ctx, rego.Query{
		Input: in, Data: v.data, Reshaped: v.reshaped(program.Program, a.target()), Facts: a.facts(), Now: now, Trace: explain,
		Match: m.match, Outcomes: m.outcomes,
	})
	if err != nil {
		return nil, err
	}

	matched := m.all()
	read := v.namesRead(outcome, matched)
	for _, name := range rims.namesRead() {
		read[name] = true
	}
	result := &Result{
		Class:          a.Class(),
		Status:         statusOf(outcome.Vector),
		Vector:         maps.Clone(outcome.Vector),
		Reasons:        append(outcome.Reasons, matched.Notes...),
		Checks:         slices.Clone(a.proof.Checks),
		Unchecked:      a.unchecked(),
		InsecureValues: v.insecureAmong(read),
		UnreadValues:   v.set.Unread(m.guest, read, m.results),
		attester:       a,
		asked:          slices.Concat(outcome.Read, m.claimed, rims.names()),
		askedAll:       outcome.ReadAll,
	}
	result.noteRIMs(rims)
	if len(result.InsecureValues) == 0 {
		result.releases = releasesOf(matched)
	}
	result.signed = token.Appraisal{
		Class: a.Class(), TEE: a.tee, Status: string(result.Status), Vector: outcome.Vector,
		PolicyID: p.id, PolicyHash: program.hash, Input: a.nested(), Flat: a.flat, Extensions: map[string]any{},
		Caveats: token.Caveats{
			Unchecked: slices.Clone(result.Unchecked), InsecureValues: slices.Clone(result.InsecureValues),
			UnreadValues: slices.Clone(result.UnreadValues), ValidAt: a.at.UTC(),
		},
	}
	for _, extension := range outcome.Extensions {
		if err := token.CheckExtension(extension.Name); err != nil {
			return nil, fmt.Errorf("the policy %s: %w", p.id, err)
		}
		result.signed.Extensions[extension.Name] = extension.Value
	}
	if explain {
		result.Explanation = v.explain(outcome, matched)
		result.Explanation.References = append(result.Explanation.References, rims.findings()...)
		result.Explanation.Unread = slices.Clone(result.UnreadValues)
		result.Explanation.AbsentClaims = a.explainAbsent(in, outcome.AbsentPaths)
	}
	return result, nil
}

func (v *view) insecureAmong(read map[string]bool) (insecure []string) {
	for name := range read {
		if e := v.names[name]; e != nil && e.insecure {
			insecure = append(insecure, name)
		}
	}
	slices.Sort(insecure)
	return insecure
}
