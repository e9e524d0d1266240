package valuescmd

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/store"
)

func (a *app) valuesRecheckCommand() *cobra.Command {
	where := command.StoreFlag{Required: true}
	var trust command.TrustFlags
	var prune bool
	cmd := &cobra.Command{
		Use:   "recheck",
		Short: "Verify the stored bundles and values again, under today's trust policy",
		Long: `Verify the stored bundles and values again, offline, under today's trust policy.

It finds rows that were edited in the database, and values whose signer is no
longer trusted. A value marked insecure fails unless its flag is given here too.`,
		Example: "  rvctl values recheck --prune",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if prune && trust.At != "" {
				return errors.New("--prune writes the store, so it does not take --at")
			}
			policy, options, err := a.StorePolicy(cmd.Context(), &where, &trust)
			if err != nil {
				return err
			}
			var result *store.RecheckResult
			if err := a.WithStore(cmd.Context(), &where, command.KeepAbsent, func(s *store.Store) error {
				result, err = s.Recheck(cmd.Context(), policy, store.RecheckOptions{Verify: options, Prune: prune})
				return err
			}); err != nil {
				return err
			}
			if err := a.printRecheck(result, prune); err != nil || prune || len(result.Findings) == 0 {
				return err
			}
			return fault.Refuse("recheck", "the recheck has %s; --prune withdraws such values, and puts back minimum versions and revocations", printable.Count(len(result.Findings), "finding"))
		},
	}
	cmd.Flags().BoolVar(&prune, "prune", false, "withdraw the values that fail, and put back minimum versions and revocations")
	where.Register(cmd)
	trust.Register(cmd)
	trust.RegisterAt(cmd)
	trust.RegisterInsecure(cmd)
	return cmd
}

func (a *app) printRecheck(result *store.RecheckResult, pruned bool) error {
	if a.JSON {
		return a.PrintJSON(struct {
			Values   int                   `json:"values"`
			Bundles  int                   `json:"bundles"`
			Findings []command.FindingJSON `json:"findings"`
			Pruned   bool                  `json:"pruned"`
		}{result.Values, result.Bundles, command.ToFindingsJSON(result.Findings), pruned})
	}
	a.PrintFindings(result.Findings)
	outcome := "failed"
	if pruned {
		outcome = "pruned"
	}
	a.Line("Rechecked %s from %s: %d %s.", printable.Count(result.Values, "live value"), printable.Count(result.Bundles, "bundle"), len(result.Findings), outcome)
	return nil
}
