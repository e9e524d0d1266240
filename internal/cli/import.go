package cli

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/store"
)

func (a *app) importCommand() *cobra.Command {
	var f importFlags
	var operation, from string
	cmd := &cobra.Command{
		Use:   "import SOURCE...",
		Short: "Verify releases or revocations, and store their values",
		Long: `Verify releases or revocations, and store their values: all of them, or none.
A pack from "rvctl audit pack" also advances the store's log checkpoints.

` + sourceHelp,
		Example: "  rvctl import --trust trust/trust.yaml release-manifest.trustee-bundle.json",
		Args:    operands(1, -1),
		RunE: func(cmd *cobra.Command, sources []string) error {
			refresh, err := rvlist.ParseOperation(operation)
			if err != nil {
				return err
			}
			if from != "" {
				return a.importFrom(cmd.Context(), &f, from, sources, refresh)
			}
			im, err := a.newImport(cmd.Context(), &f)
			if err != nil {
				return err
			}
			// Without a home, the evidence of a fork goes to the working folder.
			im.Auditor, _ = a.homeAuditor(im.Policy)
			if err := im.AddSources(cmd.Context(), sources, refresh); err != nil {
				return err
			}
			return a.importAndPrint(cmd.Context(), &f, im)
		},
	}
	cmd.Flags().StringVar(&operation, "operation", "add", operationUsage)
	cmd.Flags().StringVar(&from, "from", "", "read Trustee's unsigned records, in this `FORMAT`: localjson or configmap")
	f.register(cmd)
	return cmd
}

func (a *app) importAndPrint(ctx context.Context, f *importFlags, im *site.Import) error {
	result, err := a.commit(ctx, &f.store, im)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(result.Events, func(e store.Event) bool { return e.Evidence.Insecure != "" }) {
		a.warn("some values were not fully verified; they stay marked insecure")
	}
	if a.json {
		return a.printJSON(struct {
			DryRun      bool              `json:"dryRun"`
			Changes     []eventJSON       `json:"changes"`
			Checkpoints []site.Checkpoint `json:"checkpoints,omitempty"`
		}{f.options.DryRun, toEventsJSON(result.Events), result.Checkpoints})
	}
	a.printEvents(result.Events)
	for _, event := range result.Events {
		if event.Action == store.Skipped {
			a.line("Skipped %s: %s", event.Evidence.Release(), event.Cause)
		}
	}
	for _, c := range result.Checkpoints {
		a.line("Checkpoint: %s at size %d", c.Origin, c.Size)
	}
	if f.options.DryRun {
		a.hint("Dry run, so the store is as it was. It would be: %s.", countEvents(result.Events))
	} else {
		a.hint("Imported: %s.", countEvents(result.Events))
	}
	return nil
}
