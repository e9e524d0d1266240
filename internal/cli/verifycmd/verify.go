// Package verifycmd holds the commands that check a bundle and store nothing.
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
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

type app struct{ *command.Env }

// Commands returns the package's commands.
func Commands(env *command.Env) []*cobra.Command {
	a := &app{env}
	return []*cobra.Command{a.verifyCommand(), a.verifyBundleCommand()}
}

func (a *app) verifyCommand() *cobra.Command {
	var trust command.TrustFlags
	var artifacts []string
	cmd := &cobra.Command{
		Use:   "verify SOURCE",
		Short: "Check a release's signatures and log entries, offline",
		Long: `Check a release's signatures and log entries. A file is checked with no network.

` + command.SourceHelp,
		Example: "  rvctl verify release-manifest.trustee-bundle.json --artifact proxy=bin/proxy",
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			policy, policyErr := a.PolicyOrPin(cmd.Context(), &trust)
			options, optionsErr := trust.Options()
			if err := cmp.Or(policyErr, optionsErr); err != nil {
				return err
			}
			im := site.Import{Policy: policy, Options: options, Fetch: a.FetchBundle}
			verified, err := im.Verify(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			reports := make([]verifyReport, len(verified))
			for i, v := range verified {
				if reports[i], err = a.reportOn(cmd.Context(), v, artifacts); err != nil {
					return input.FileError(args[0], err)
				}
			}
			return a.printVerified(reports)
		},
	}
	command.RegisterArtifacts(cmd, &artifacts)
	trust.Register(cmd)
	trust.RegisterAt(cmd)
	trust.RegisterInsecure(cmd)
	return cmd
}

type verifyReport struct {
	// Verified is false where a weaker mode left a check out.
	Verified    bool                 `json:"verified"`
	Insecure    verify.Insecure      `json:"insecure,omitempty"`
	PayloadType string               `json:"payloadType"`
	Payload     string               `json:"payload"`
	Release     manifest.Release     `json:"release,omitzero"`
	Revocation  *manifest.Revocation `json:"revocation,omitzero"`
	Publishers  []publisherJSON      `json:"publishers"`
	Checks      []string             `json:"checks"`
	// Unchecked has "revocation" for a release: no file shows that there is none.
	Unchecked []string            `json:"unchecked"`
	Values    []command.ValueJSON `json:"values"`
	// Others are the further payloads of an array, each verified like the first.
	Others []verifyReport `json:"others,omitempty"`

	values []manifest.Value
	index  *manifest.Index
}

type publisherJSON struct {
	Name    string               `json:"name,omitempty"`
	Signers []verify.Attestation `json:"signers"`
}

func (a *app) reportOn(ctx context.Context, v *verify.Verified, artifacts []string) (verifyReport, error) {
	r := verifyReport{
		Verified: v.Insecure() == "", Insecure: v.Insecure(), PayloadType: v.Bundle().PayloadType, Payload: v.Digest(),
		Release: v.Release(), Revocation: v.Revocation(), Checks: v.Checks(), values: v.Values(),
	}
	if r.index = v.Index(); r.index == nil && r.Revocation == nil {
		if err := a.CheckRevoked(ctx, v); err != nil {
			return r, err
		}
		r.Unchecked = []string{"revocation"}
	}
	vouchers := v.Vouchers()
	// Some SLSA statements have no names to check until a list gives them.
	if selection, err := v.All(); err == nil {
		if vouchers, r.values = selection.Vouchers(), selection.Values(); len(vouchers) > 0 && len(r.values) > 0 {
			r.Checks = append(r.Checks, "names")
		}
	} else if !errors.Is(err, verify.ErrUnnamed) && r.index == nil {
		return r, err
	}
	for _, voucher := range vouchers {
		r.Publishers = append(r.Publishers, publisherJSON{voucher.Publisher.Name(), voucher.Signers})
	}
	for _, value := range r.values {
		r.Values = append(r.Values, command.ToValueJSON(value))
	}
	m := v.Manifest()
	if m == nil {
		m = command.AsManifest(v.Release(), v.Values())
	}
	names, err := a.MeasureAgain(ctx, m, artifacts)
	for _, name := range names {
		r.Checks = append(r.Checks, "artifact "+name)
	}
	return r, err
}

func (a *app) printVerified(reports []verifyReport) error {
	if a.JSON {
		first := reports[0]
		first.Others = reports[1:]
		first.Verified = !slices.ContainsFunc(reports, func(r verifyReport) bool { return !r.Verified })
		return a.PrintJSON(first)
	}
	for _, r := range reports {
		switch {
		case r.index != nil:
			a.Verdict(output.Green, "Verified:", fmt.Sprintf("index %d of the repository %s", r.index.Sequence, r.index.Repository))
		case r.Verified:
			a.Verdict(output.Green, "Verified:", command.Describe(r.Release, r.Revocation))
		default:
			a.Verdict(output.Yellow, "Admitted ("+command.InsecureMark(r.Insecure)+"):", command.Describe(r.Release, r.Revocation))
		}
		rows := command.PayloadRows(r.Payload, r.Release, r.Revocation)
		for _, publisher := range r.Publishers {
			if publisher.Name != "" {
				rows = append(rows, []string{"  publisher", publisher.Name})
			}
			rows = append(rows, command.SignerRows(publisher.Signers)...)
		}
		label := "  checked"
		for checks := range slices.Chunk(r.Checks, 4) {
			rows, label = append(rows, []string{label, strings.Join(checks, ", ")}), ""
		}
		if len(r.Unchecked) > 0 {
			rows = append(rows, []string{"  not checked", command.RevocationUnchecked})
		}
		a.Table(rows)
		a.printValues(r.values)
	}
	return nil
}

func (a *app) printValues(values []manifest.Value) {
	if len(values) == 0 {
		return
	}
	rows := [][]string{{"NAME", "VALUE"}}
	for _, value := range values {
		rows = append(rows, []string{value.Name, value.String()})
	}
	a.Line("")
	a.FitTable(rows, 1)
}
