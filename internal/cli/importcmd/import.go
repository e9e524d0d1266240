// Package importcmd holds the commands that verify values into the store.
package importcmd

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/store"
)

type app struct{ *command.Env }

// Commands returns the package's commands.
func Commands(env *command.Env) []*cobra.Command {
	a := &app{env}
	return []*cobra.Command{a.importCommand(), a.setListCommand(), a.setValueCommand()}
}

func (a *app) importCommand() *cobra.Command {
	var f command.ImportFlags
	var operation, from string
	cmd := &cobra.Command{
		Use:   "import SOURCE...",
		Short: "Verify releases or revocations, and store their values",
		Long: `Verify releases or revocations, and store their values: all of them, or none.
A pack from "rvctl audit pack" also brings indexes and log checkpoints.

Revocations in a pack, or in the repository of an OCI source, are stored even if
the rest fails. To follow a whole repository, use "rvctl sync".

` + command.SourceHelp,
		Example: "  rvctl import --trust trust/trust.yaml release-manifest.trustee-bundle.json",
		Args:    command.Operands(1, -1),
		RunE: func(cmd *cobra.Command, sources []string) error {
			refresh, err := rvlist.ParseOperation(operation)
			if err != nil {
				return err
			}
			if from != "" {
				return a.importFrom(cmd.Context(), &f, from, sources, refresh)
			}
			im, err := a.NewImport(cmd.Context(), &f)
			if err != nil {
				return err
			}
			// Without a home, the evidence of a fork goes to the working folder.
			im.Auditor, _ = a.HomeAuditor(im.Policy)
			if err := im.AddSources(cmd.Context(), sources, refresh); err != nil {
				return err
			}
			return a.importAndPrint(cmd.Context(), &f, im)
		},
	}
	cmd.Flags().StringVar(&operation, "operation", "add", command.OperationUsage)
	cmd.Flags().StringVar(&from, "from", "", "read Trustee's unsigned records, in this `FORMAT`: localjson, localfs or configmap")
	f.Register(cmd)
	return cmd
}

func (a *app) importAndPrint(ctx context.Context, f *command.ImportFlags, im *site.Import) error {
	result, err := a.Commit(ctx, &f.Store, im)
	if err != nil && len(result.Events) == 0 {
		return err
	}
	return cmp.Or(err, a.printImported(f, result, err))
}

// printImported also serves an import that failed, and still stored revocations.
func (a *app) printImported(f *command.ImportFlags, result site.Imported, failure error) error {
	if slices.ContainsFunc(result.Events, func(e store.Event) bool { return e.Evidence.Insecure != "" }) {
		a.Warn("some values were not fully verified; they stay marked insecure")
	}
	if a.JSON {
		return a.PrintJSON(struct {
			DryRun      bool                `json:"dryRun"`
			Changes     []command.EventJSON `json:"changes"`
			Checkpoints []site.Checkpoint   `json:"checkpoints,omitempty"`
			Error       *output.Failure     `json:"error,omitzero"`
		}{f.Options.DryRun, command.ToEventsJSON(result.Events), result.Checkpoints, output.FailureOf(failure)})
	}
	a.PrintEvents(result.Events)
	for _, c := range result.Checkpoints {
		a.Line("Checkpoint: %s at size %d", c.Origin, c.Size)
	}
	if f.Options.DryRun {
		a.Hint("Dry run: %s. The store is as it was.", command.CountPlanned(result.Events))
	} else {
		a.Hint("Imported: %s.", command.CountEvents(result.Events))
	}
	return nil
}
