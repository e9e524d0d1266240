package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
	"github.com/rvctl/rvctl/verify"
)

func (a *app) verifyCommand() *cobra.Command {
	var trust trustFlags
	var artifacts []string
	cmd := &cobra.Command{
		Use:   "verify SOURCE",
		Short: "Check a release's signatures and log entries, offline",
		Long: `Check a release's signatures and log entries. A file is checked with no network.

` + sourceHelp,
		Example: "  rvctl verify release-manifest.trustee-bundle.json --artifact proxy=bin/proxy",
		Args:    operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			policy, policyErr := a.policyOrPin(cmd.Context(), &trust)
			options, optionsErr := trust.options()
			if err := cmp.Or(policyErr, optionsErr); err != nil {
				return err
			}
			im := site.Import{Policy: policy, Options: options, Fetch: a.fetchBundle}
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
	registerArtifacts(cmd, &artifacts)
	trust.register(cmd)
	trust.registerAt(cmd)
	trust.registerInsecure(cmd)
	return cmd
}

func registerArtifacts(cmd *cobra.Command, artifacts *[]string) {
	cmd.Flags().StringArrayVar(artifacts, "artifact", nil, "measure `NAME=PATH` again and compare; NAME.INPUT=PATH gives a further input; repeatable")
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
	Values      []valueJSON          `json:"values"`
	// Others are the further payloads of an array, each verified like the first.
	Others []verifyReport `json:"others,omitempty"`

	values []manifest.Value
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
	vouchers := v.Vouchers()
	// Some SLSA statements have no names to check until a list gives them.
	if selection, err := v.All(); err == nil {
		if vouchers, r.values = selection.Vouchers(), selection.Values(); len(vouchers) > 0 && len(r.values) > 0 {
			r.Checks = append(r.Checks, "names")
		}
	} else if !errors.Is(err, verify.ErrUnnamed) {
		return r, err
	}
	for _, voucher := range vouchers {
		r.Publishers = append(r.Publishers, publisherJSON{voucher.Publisher.Name(), voucher.Signers})
	}
	for _, value := range r.values {
		r.Values = append(r.Values, toValueJSON(value))
	}
	m := v.Manifest()
	if m == nil {
		m = asManifest(v.Release(), v.Values())
	}
	names, err := a.measureAgain(ctx, m, artifacts)
	for _, name := range names {
		r.Checks = append(r.Checks, "artifact "+name)
	}
	return r, err
}

// measureAgain checks each --artifact flag, and returns the artifacts' names.
func (a *app) measureAgain(ctx context.Context, m *manifest.Manifest, flags []string) ([]string, error) {
	if len(flags) > 0 && (m == nil || len(m.Measurements) == 0) {
		return nil, errors.New("--artifact has nothing to compare with: the payload holds no measurements")
	}
	byName := map[string]map[string]string{}
	for _, flag := range flags {
		label, path, ok := strings.Cut(flag, "=")
		if !ok || path == "" {
			return nil, fmt.Errorf("--artifact %q should be NAME=PATH", flag)
		}
		name, inputName := splitInput(m, label)
		if byName[name] == nil {
			byName[name] = map[string]string{}
		}
		if _, twice := byName[name][inputName]; twice {
			return nil, fmt.Errorf("--artifact names %q twice", label)
		}
		byName[name][inputName] = path
	}
	names := slices.Sorted(maps.Keys(byName))
	for _, name := range names {
		update, finish := a.progress(name)
		warnings, err := measure.Again(ctx, m, name, byName[name], update)
		finish()
		if err != nil {
			return nil, err
		}
		for _, warning := range warnings {
			a.warn("%s: %s", name, warning)
		}
	}
	return names, nil
}

// splitInput reads NAME or NAME.INPUT. A name may have dots of its own.
func splitInput(m *manifest.Manifest, label string) (name, inputName string) {
	recorded := func(name string) bool {
		for key, measurement := range m.Measurements {
			if key == name || measurement.Reference == name || strings.HasPrefix(key, name+"/") {
				return true
			}
		}
		return false
	}
	if dot := strings.LastIndex(label, "."); dot >= 0 && !recorded(label) && recorded(label[:dot]) {
		return label[:dot], label[dot+1:]
	}
	return label, ""
}

func (a *app) printVerified(reports []verifyReport) error {
	if a.json {
		first := reports[0]
		first.Others = reports[1:]
		first.Verified = !slices.ContainsFunc(reports, func(r verifyReport) bool { return !r.Verified })
		return a.printJSON(first)
	}
	for _, r := range reports {
		if r.Verified {
			a.verdict(green, "Verified:", describe(r.Release, r.Revocation))
		} else {
			a.verdict(yellow, "Admitted ("+insecureMark(r.Insecure)+"):", describe(r.Release, r.Revocation))
		}
		rows := payloadRows(r.Payload, r.Release, r.Revocation)
		for _, publisher := range r.Publishers {
			if publisher.Name != "" {
				rows = append(rows, []string{"  publisher", publisher.Name})
			}
			rows = append(rows, signerRows(publisher.Signers)...)
		}
		label := "  checked"
		for checks := range slices.Chunk(r.Checks, 4) {
			rows, label = append(rows, []string{label, strings.Join(checks, ", ")}), ""
		}
		a.table(rows)
		a.printValues(r.values)
	}
	return nil
}

func describe(r manifest.Release, revocation *manifest.Revocation) string {
	what := "release " + r.String()
	if r.ID == "" {
		what = "a release that signs no id or version"
	}
	if revocation != nil {
		return "revocation of " + what
	}
	return what
}

func payloadRows(digest string, r manifest.Release, revocation *manifest.Revocation) [][]string {
	rows := [][]string{{"  payload", digest}}
	if revocation != nil {
		return append(rows, []string{"  revokes", revocation.Revokes}, []string{"  reason", revocation.Reason})
	}
	if !r.Expires.IsZero() {
		rows = append(rows, []string{"  expires", printable.Time(r.Expires)})
	}
	return rows
}

func (a *app) printValues(values []manifest.Value) {
	if len(values) == 0 {
		return
	}
	rows := [][]string{{"NAME", "VALUE"}}
	for _, value := range values {
		rows = append(rows, []string{value.Name, value.String()})
	}
	a.line("")
	a.fitTable(rows, 1)
}
