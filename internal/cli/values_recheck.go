package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/store"
)

func (a *app) valuesRecheckCommand() *cobra.Command {
	where := storeFlag{required: true}
	var trust trustFlags
	var prune bool
	cmd := &cobra.Command{
		Use:   "recheck",
		Short: "Verify the stored bundles and values again, under today's trust policy",
		Long: `Verify the stored bundles and values again, offline, under today's trust policy.

It finds rows that were edited in the database, and values whose signer is no
longer trusted. A value marked insecure fails unless its flag is given here too.`,
		Example: "  rvctl values recheck --prune",
		Args:    operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if prune && trust.at != "" {
				return errors.New("--prune writes the store, so it does not take --at")
			}
			policy, options, err := a.storePolicy(cmd.Context(), &where, &trust)
			if err != nil {
				return err
			}
			var result *store.RecheckResult
			if err := a.withStore(cmd.Context(), &where, keepAbsent, func(s *store.Store) error {
				result, err = s.Recheck(cmd.Context(), policy, store.RecheckOptions{Verify: options, Prune: prune})
				return err
			}); err != nil {
				return err
			}
			if err := a.printRecheck(result, prune); err != nil || prune || len(result.Findings) == 0 {
				return err
			}
			return fault.Refuse("recheck", "the recheck has %s; --prune withdraws such values, and puts back floors and revocations", printable.Count(len(result.Findings), "finding"))
		},
	}
	cmd.Flags().BoolVar(&prune, "prune", false, "withdraw the values that fail, and put back floors and revocations")
	where.register(cmd)
	trust.register(cmd)
	trust.registerAt(cmd)
	trust.registerInsecure(cmd)
	return cmd
}

func (a *app) printRecheck(result *store.RecheckResult, pruned bool) error {
	if a.json {
		return a.printJSON(struct {
			Values   int           `json:"values"`
			Bundles  int           `json:"bundles"`
			Findings []findingJSON `json:"findings"`
			Pruned   bool          `json:"pruned"`
		}{result.Values, result.Bundles, toFindingsJSON(result.Findings), pruned})
	}
	a.printFindings(result.Findings)
	outcome := "failed"
	if pruned {
		outcome = "pruned"
	}
	a.line("Rechecked %s from %s: %d %s.", printable.Count(result.Values, "live value"), printable.Count(result.Bundles, "bundle"), len(result.Findings), outcome)
	return nil
}

// A findingJSON has a record if it is about a value, and otherwise only evidence.
type findingJSON struct {
	Reason   string        `json:"reason"`
	Detail   string        `json:"detail"`
	Record   *recordJSON   `json:"record,omitzero"`
	Evidence *evidenceJSON `json:"evidence,omitzero"`
}

func isAboutValue(f store.Finding) bool { return f.Record.State != "" }

func toFindingsJSON(findings []store.Finding) []findingJSON {
	out := make([]findingJSON, len(findings))
	for i, f := range findings {
		out[i] = findingJSON{Reason: f.Reason, Detail: f.Detail}
		if isAboutValue(f) {
			out[i].Record = new(toRecordJSON(f.Record))
		} else {
			out[i].Evidence = new(toEvidenceJSON(f.Record.Evidence))
		}
	}
	return out
}

func (a *app) printFindings(findings []store.Finding) {
	for _, f := range findings {
		if isAboutValue(f) {
			a.line("%s  %s  of %s", f.Record.Name, shortValue(f.Record.Value), f.Record.Evidence.Release())
		} else {
			a.line("%s", f.Record.Evidence.Release())
		}
		a.line("  %s: %s", f.Reason, f.Detail)
	}
}
