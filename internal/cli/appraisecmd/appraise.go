// Package appraisecmd holds the appraise command.
package appraisecmd

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
)

type appraiseFlags struct {
	evidence evidenceFlags
	token    command.TokenFlags
	store    command.StoreFlag

	policy, insecureValues string
	claims, explain        bool
	printPolicy, printKey  bool
}

type app struct{ *command.Env }

// Command returns the appraise command.
func Command(env *command.Env) *cobra.Command {
	a := &app{env}
	var f appraiseFlags
	cmd := &cobra.Command{
		Use:   "appraise --evidence FILE",
		Short: "Check attestation evidence against the store and sign the result",
		Long: `Check attestation evidence to its root, offline, run its claims and the store's
reference values through a Rego policy, and print the result as a signed EAR.

The exit status is 0 only if the result is "affirming". Evidence with a bad
signature or binding gets no token. A terminal gets the verdict in place of the token.

Without --tee, the form of the evidence decides its kind. The guest writes the
evidence, so a script that expects one kind should give --tee. --policy needs it.`,
		Example: `  rvctl appraise --evidence report.bin --certs vcek.der --runtime-raw "$nonce" --explain
  rvctl appraise --tee tdx --evidence evidence.json --collateral collateral.json \
    --policy policy.rego --claims
  rvctl appraise --tee maa --evidence token.jwt --evidence-key certs.json \
    --issuer https://example.attest.azure.net`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			f.evidence.flags = cmd.Flags()
			switch {
			case f.printPolicy:
				return a.printBuiltinPolicy(f.evidence.request.TEE)
			case f.printKey:
				return a.printTokenKey(&f.token)
			}
			return a.appraise(cmd.Context(), &f)
		},
	}
	flags := cmd.Flags()
	f.evidence.register(flags)
	flags.StringVar(&f.policy, "policy", "", "judge by the Rego policy in `FILE`, which may be a ConfigMap (default the built-in policy)")
	f.store.Register(cmd)
	flags.StringVar(&f.insecureValues, "insecure-values", "", "to try a policy, take unverified values from a JSON `FILE` instead of the store")
	flags.BoolVar(&f.explain, "explain", false, "show each claim beside its reference values, on stderr")
	flags.BoolVar(&f.claims, "claims", false, "print the token's claims instead of the token")
	f.token.Register(flags)
	flags.BoolVar(&f.printPolicy, "print-policy", false, "only print the built-in policy for --tee")
	flags.BoolVar(&f.printKey, "print-key", false, "only print the public key that verifies the tokens")
	cmd.MarkFlagsMutuallyExclusive("print-policy", "print-key", "evidence")
	cmd.MarkFlagsMutuallyExclusive("store", "insecure-values")
	return cmd
}

func (a *app) appraise(ctx context.Context, f *appraiseFlags) error {
	if err := errors.Join(f.token.Check(), f.evidence.read(a.Stdin)); err != nil {
		return err
	}
	detected := f.evidence.request.TEE == ""
	if detected {
		if err := f.detectTEE(); err != nil {
			return err
		}
		defer a.Hint("Detected --tee %s. Give that flag to accept no other kind of evidence.", f.evidence.request.TEE)
	}
	if err := f.evidence.check(); err != nil {
		return f.evidence.suggestTEE(err)
	}
	policyFor, err := readPolicy(f.policy)
	if err != nil {
		return err
	}
	attesters, err := f.evidence.verify(ctx)
	if err != nil {
		return f.evidence.suggestTEE(err)
	}
	policies := make([]*appraise.Policy, len(attesters))
	for i, attester := range attesters {
		if policies[i], err = policyFor(attester.Class()); err != nil {
			return err
		}
	}
	run := (*appraise.Policy).Appraise
	if f.explain {
		run = (*appraise.Policy).Explain
	}
	results, err := a.withReferences(ctx, f, func(references *appraise.References) (results []*appraise.Result, err error) {
		results = make([]*appraise.Result, len(attesters))
		for i := 0; i < len(attesters) && err == nil; i++ {
			results[i], err = run(policies[i], ctx, attesters[i], references)
		}
		return results, err
	})
	if err != nil {
		return err
	}

	if detected {
		if err := checkDetected(f.evidence.request.TEE, results); err != nil {
			return err
		}
	}
	return a.conclude(f, results)
}

// conclude gives a person the verdict, and a program the token.
func (a *app) conclude(f *appraiseFlags, results []*appraise.Result) (err error) {
	status := worstStatus(results)
	forPerson := output.IsTerminal(a.Stdout) && !a.JSON && !f.claims
	var token string
	if forPerson {
		a.printVerdict(f.evidence.request.TEE, status)
	} else if status == appraise.Affirming || f.token.Format == "ear" {
		if token, err = a.issueToken(&f.token, results); err != nil {
			return err
		}
	}
	if err := a.printAppraisal(f, status, token, results); err != nil {
		return err
	}
	if status != appraise.Affirming {
		return notAffirming(status, results, f.explain)
	}
	if forPerson {
		a.Hint("A terminal gets no token. To get it, add > token.jwt, or --json.")
	} else {
		a.Hint("affirming")
	}
	return nil
}

func (a *app) printVerdict(tee string, status appraise.Status) {
	if status == appraise.Affirming {
		a.Verdict(output.Green, "Affirming:", "the "+tee+" evidence passes the policy")
	} else {
		a.Verdict(output.Red, "Not affirming:", "the status of the "+tee+" evidence is "+string(status))
	}
}

func (a *app) printBuiltinPolicy(tee string) error {
	source, err := appraise.BuiltinSource(tee)
	if err != nil {
		return fmt.Errorf("--tee: %w", err)
	}
	if a.JSON {
		return a.PrintJSON(map[string]string{"policy": string(source)})
	}
	a.Write(source)
	return nil
}

// worstStatus ranks "none" below "affirming": every device has to be affirmed.
func worstStatus(results []*appraise.Result) appraise.Status {
	for _, status := range []appraise.Status{appraise.Contraindicated, appraise.Warning, appraise.None} {
		if slices.ContainsFunc(results, func(r *appraise.Result) bool { return r.Status == status }) {
			return status
		}
	}
	return appraise.Affirming
}

func (a *app) printAppraisal(f *appraiseFlags, status appraise.Status, token string, results []*appraise.Result) error {
	var err error
	switch {
	case f.claims && token != "":
		var payload []byte
		if payload, err = base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1]); err == nil {
			err = a.PrintJSON(jsontext.Value(payload))
		}
	case a.JSON:
		err = a.PrintJSON(struct {
			Status  appraise.Status    `json:"status"`
			Token   string             `json:"token,omitempty"`
			Results []*appraise.Result `json:"results"`
		}{status, token, results})
	case token != "":
		a.Line("%s", token)
	}
	if f.explain && (f.claims || !a.JSON) {
		a.printExplanations(results)
	}
	a.warnOfCaveats(results)
	return err
}

func (a *app) warnOfCaveats(results []*appraise.Result) {
	a.warnOfUnchecked(results)
	var insecure, unread []string
	for _, result := range results {
		insecure = append(insecure, result.InsecureValues...)
		unread = append(unread, result.UnreadValues...)
	}
	if slices.Sort(unread); len(unread) > 0 {
		a.Warn("the policy did not read these values, so the result says nothing about them: %s", strings.Join(slices.Compact(unread), ", "))
	}
	if slices.Sort(insecure); len(insecure) > 0 {
		a.Warn("the policy read values that are marked insecure: %s", strings.Join(slices.Compact(insecure), ", "))
	}
}

func notAffirming(status appraise.Status, results []*appraise.Result, explained bool) error {
	lines := []string{"the status is " + string(status)}
	if !explained {
		lines[0] += "; --explain shows what was compared"
	}
	for i, name := range submoduleNames(results) {
		reasons := results[i].Reasons
		if len(reasons) == 0 && results[i].Status != appraise.Affirming {
			reasons = []string{"the policy gives " + describeVector(results[i].Vector)}
		}
		for _, reason := range reasons {
			if len(results) > 1 {
				reason = name + ": " + reason
			}
			lines = append(lines, reason)
		}
	}
	return fault.Refuse("not-affirming", "%s", strings.Join(lines, "\n"))
}

func (a *app) issueToken(f *command.TokenFlags, results []*appraise.Result) (string, error) {
	signer, _, err := a.TokenSigner(f)
	if err != nil {
		return "", err
	}
	issue := signer.EAR
	if f.Format == "simple" {
		issue = signer.Simple
	}
	token, err := issue(results...)
	return token, f.KeyError(err)
}

func (a *app) printTokenKey(f *command.TokenFlags) error {
	signer, key, err := a.TokenSigner(f)
	if err != nil {
		return err
	}
	if a.JSON {
		return a.PrintJSON(jsontext.Value(signer.KeySet()))
	}
	text, err := pki.PublicPEM(key.Public())
	a.Write(text)
	return err
}
