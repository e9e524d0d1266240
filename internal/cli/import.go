package cli

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// importFlags are the flags of every command that verifies values into the store.
type importFlags struct {
	trust   trustFlags
	store   storeFlag
	options store.ImportOptions
}

func (f *importFlags) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.options.AllowRollback, "allow-rollback", false, "admit a release that a refresh has superseded")
	cmd.Flags().BoolVar(&f.options.DryRun, "dry-run", false, "print what would change, and change nothing")
	f.store.register(cmd)
	f.trust.register(cmd)
	f.trust.registerInsecure(cmd)
}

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
			resolver, err := a.resolver(cmd.Context(), &f)
			if err != nil {
				return err
			}
			var changes []store.Change
			for i, source := range sources {
				if slices.Contains(sources[:i], source) {
					continue
				}
				more, err := a.readChanges(cmd.Context(), &f, resolver, source, refresh)
				if err != nil {
					return err
				}
				changes = append(changes, more...)
			}
			return a.importAndPrint(cmd.Context(), &f, changes)
		},
	}
	cmd.Flags().StringVar(&operation, "operation", "add", operationUsage)
	cmd.Flags().StringVar(&from, "from", "", "read Trustee's unsigned records, in this `FORMAT`: localjson or configmap")
	f.register(cmd)
	return cmd
}

// readChanges verifies the bundles, or the pack, at a source.
func (a *app) readChanges(ctx context.Context, f *importFlags, resolver rvlist.Resolver, source string, refresh bool) ([]store.Change, error) {
	data, err := a.fetch(ctx, source)
	if err != nil {
		return nil, err
	}
	var verified []*verify.Verified
	isPack := audit.IsPack(data)
	if isPack {
		verified, err = a.openPack(f, resolver.Policy, data)
	} else {
		verified, err = resolver.VerifyBytes(data)
	}
	changes := make([]store.Change, len(verified))
	for i := 0; i < len(verified) && err == nil; i++ {
		changes[i] = store.Change{Refresh: refresh, Label: source, Optional: isPack}
		changes[i].Selection, err = verified[i].All()
	}
	if err != nil {
		return nil, input.FileError(source, err)
	}
	return changes, nil
}

const operationUsage = "the `OPERATION`: add, or refresh to replace the release's other versions"

// resolver verifies under the store's policy.
func (a *app) resolver(ctx context.Context, f *importFlags) (rvlist.Resolver, error) {
	policy, options, err := a.storePolicy(ctx, &f.store, &f.trust)
	return rvlist.Resolver{Policy: policy, Options: options, Fetch: a.fetch, Skipped: func(item rvlist.Item, count int) {
		a.warn("%s: skipped %d of the hits in the log's index, which did not verify", item.Label, count)
	}}, err
}

func (a *app) importChanges(ctx context.Context, f *importFlags, changes []store.Change) (events []store.Event, err error) {
	err = a.withStore(ctx, &f.store, !f.options.DryRun, func(s *store.Store) error {
		if err := rvps.RefuseRevoked(changes, func() ([]rvps.Value, error) { return rvps.Load(ctx, s, rvps.Kinds{}) }); err != nil {
			return err
		}
		if events, err = s.Import(ctx, changes, f.options); err != nil || f.store.comingSoon {
			return err
		}
		warnings, err := site.Warnings(ctx, s, changes, events)
		for _, warning := range warnings {
			a.warn("%s", warning)
		}
		if err != nil { // the import itself is done
			a.warn("cannot read the store after the import: %v", err)
		}
		return nil
	})
	return events, err
}

func (a *app) importAndPrint(ctx context.Context, f *importFlags, changes []store.Change) error {
	events, err := a.importChanges(ctx, f, changes)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(events, func(e store.Event) bool { return e.Evidence.Insecure != "" }) {
		a.warn("some values were not fully verified; they stay marked insecure")
	}
	events, checkpoints := withPacks(events, f.options.Packs)
	if a.json {
		return a.printJSON(struct {
			DryRun      bool             `json:"dryRun"`
			Changes     []eventJSON      `json:"changes"`
			Checkpoints []checkpointJSON `json:"checkpoints,omitempty"`
		}{f.options.DryRun, toEventsJSON(events), checkpoints})
	}
	a.printEvents(events)
	a.printPackNotes(events, checkpoints)
	if f.options.DryRun {
		a.hint("Dry run, so the store is as it was. It would be: %s.", countEvents(events))
	} else {
		a.hint("Imported: %s.", countEvents(events))
	}
	return nil
}
