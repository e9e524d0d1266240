package verifycmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/sigstore/cosign"
)

func (a *app) verifyBundleCommand() *cobra.Command {
	var trust command.TrustFlags
	var path string
	var source cosign.Source
	cmd := &cobra.Command{
		Use:   "verify-bundle --bundle FILE ARTIFACT|sha256:HEX",
		Short: "Check anyone's Sigstore bundle for an artifact, offline",
		Long: `Check a Sigstore bundle that another tool made: a signature of the artifact, or
an in-toto attestation about it, such as SLSA provenance. No network is used.`,
		Example: `  rvctl verify-bundle --bundle app.sigstore.json --key builder.pub --trusted-root root.json app`,
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if path == "" {
				return errors.New("name the Sigstore bundle with --bundle FILE")
			}
			policy, err := a.foreignPolicy(&trust, source)
			if err != nil {
				return err
			}
			bundles, err := cosign.ReadFile(path)
			if err != nil {
				return err
			}
			artifact, err := a.digestsOf(cmd.Context(), args[0], bundles)
			if err != nil {
				return err
			}
			result, err := policy.Verify(bundles, artifact)
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			return a.printForeign(result)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&path, "bundle", "", "the Sigstore bundle `FILE`; of several, one to a line, one must pass")
	flags.StringVar(&source.Repository, "source-repository", "", "demand SLSA provenance of a build from this `URL`")
	flags.StringVar(&source.Commit, "source-commit", "", "demand SLSA provenance of a build from this whole commit `HASH`")
	trust.Register(cmd)
	trust.RegisterAt(cmd)
	return cmd
}

func (a *app) foreignPolicy(f *command.TrustFlags, source cosign.Source) (cosign.Policy, error) {
	trusted, policyErr := a.Policy(f)
	options, optionsErr := f.Options()
	if err := cmp.Or(source.Validate(), policyErr, optionsErr); err != nil {
		return cosign.Policy{}, err
	}
	policy, err := cosign.NewPolicy(trusted)
	policy.Source, policy.At = source, options.At
	return policy, err
}

// digestsOf never looks for a file that is named like a digest: whoever could
// put one there would choose what is checked.
func (a *app) digestsOf(ctx context.Context, operand string, bundles []*cosign.Bundle) (cosign.Artifact, error) {
	switch {
	case cosign.IsDigest(operand):
		return cosign.ParseDigest(operand)
	case operand == "-":
		return cosign.Hash(a.Stdin, bundles)
	}
	return cosign.HashFile(ctx, operand, bundles)
}

func (a *app) printForeign(r *cosign.Result) error {
	if a.JSON {
		return a.PrintJSON(struct {
			Verified bool `json:"verified"`
			*cosign.Result
		}{true, r})
	}
	a.Verdict(output.Green, "Verified:", r.Artifact)
	var rows [][]string
	add := func(label, text string) {
		if text != "" {
			rows = append(rows, []string{"  " + label, text})
		}
	}
	add("publisher", r.Publisher)
	add("signer", cmp.Or(r.Signer.Subject, r.Signer.String()))
	add("issuer", r.Signer.Issuer)
	job := r.Job
	job.SourceRepository = cmp.Or(r.Source.Repository, job.SourceRepository) // where both are set, they agree
	rows = append(rows, command.JobRows(job)...)
	for _, entry := range r.Entries {
		add("log", fmt.Sprintf("%s, entry %d", entry.Log, entry.Index))
	}
	if !r.Time.IsZero() {
		add("first seen", printable.Time(r.Time))
	}
	add("predicate", r.PredicateType)
	add("commit", r.Source.Commit)
	label := "checked"
	for checks := range slices.Chunk(r.Checks, 4) {
		add(label, strings.Join(checks, ", "))
		label = ""
	}
	a.Table(rows)
	return nil
}
