// Package synccmd holds the commands that follow publishers: sync and status.
package synccmd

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
	"github.com/rvctl/rvctl/internal/cli/valuescmd"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
)

type app struct{ *command.Env }

// Commands returns the package's commands.
func Commands(env *command.Env) []*cobra.Command {
	a := &app{env}
	return []*cobra.Command{a.syncCommand(), a.statusCommand()}
}

type syncFlags struct {
	store         command.StoreFlag
	trust         command.TrustFlags
	targets       valuescmd.Targets
	only          []string
	watch, forget string

	// sync has what the other flags and the operands say.
	sync site.Sync
}

func (a *app) syncCommand() *cobra.Command {
	var f syncFlags
	cmd := &cobra.Command{
		Use:   "sync [REPOSITORY]...",
		Short: "Follow publishers: take their releases, and apply their revocations",
		Long: `Bring the store in line with publishers' repositories: take their releases, apply
their revocations, and retire what they have superseded. With no operand it follows
the repositories in the trust policy.

A REPOSITORY is oci://REGISTRY/REPO, oci-layout://DIR, or https://HOST/PATH for a
layout on a web server. It exits 1 if one withholds, goes back or has gone stale.
Good revocations are applied even then.`,
		Example: `  rvctl sync
  rvctl sync oci://registry.example/reference-values --only 'guest@>=1.2,<2' --dry-run
  rvctl sync --watch 5m --export localjson --out /etc/trustee/reference_values.json`,
		RunE: func(cmd *cobra.Command, operands []string) error {
			if f.forget != "" {
				return a.forget(cmd, &f, operands)
			}
			if err := cmp.Or(f.read(operands), f.targets.Check(cmd, a.Env)); err != nil {
				return err
			}
			if err := a.loadPolicy(cmd.Context(), &f); err != nil {
				return err
			}
			if _, err := f.sync.Targets(); err != nil {
				return fmt.Errorf("%w, or name a REPOSITORY", err)
			}
			if f.watch != "" {
				return a.watch(cmd.Context(), &f)
			}
			return a.sync(cmd.Context(), &f)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.only, "only", nil, command.OnlyUsage)
	flags.BoolVar(&f.sync.DryRun, "dry-run", false, "print what would change, and change nothing")
	flags.StringVar(&f.watch, "watch", "", "sync again every `INTERVAL`, such as 5m, until interrupted")
	flags.BoolVar(&f.sync.AcceptNew, "accept-new-repository", false, "accept that the REPOSITORY was replaced, or has lost its index")
	flags.BoolVar(&f.sync.AllowRollback, "allow-rollback", false, "take back the versions that the index no longer says are superseded")
	flags.StringVar(&f.forget, "forget", "", "only stop expecting to hear from this `SOURCE`, as rvctl status names it")
	f.store.Register(cmd)
	f.trust.Register(cmd)
	f.targets.Register(cmd)
	return cmd
}

func (f *syncFlags) read(operands []string) (err error) {
	switch {
	case f.watch != "" && (f.sync.DryRun || f.sync.AllowRollback):
		return errors.New("--watch cannot go with --dry-run or --allow-rollback")
	case f.sync.AcceptNew && (len(operands) != 1 || f.watch != ""):
		return errors.New("--accept-new-repository is for one sync of one REPOSITORY; name it, and leave out --watch")
	}
	for _, operand := range operands {
		r, err := oci.OpenRepository(operand)
		if err != nil {
			return err
		}
		f.sync.Repositories = append(f.sync.Repositories, r)
	}
	if f.sync.Only, err = site.ParseFilter(f.only); err != nil {
		return fmt.Errorf("--only %w", err)
	}
	return nil
}

func (a *app) loadPolicy(ctx context.Context, f *syncFlags) (err error) {
	f.sync.Policy, _, err = a.StorePolicy(ctx, &f.store, &f.trust)
	return err
}

func (a *app) sync(ctx context.Context, f *syncFlags) error {
	var results []site.Synced
	f.store.ComingSoon = true
	if err := a.WithStore(ctx, &f.store, !f.sync.DryRun, func(s *store.Store) (err error) {
		f.sync.Store = s
		results, err = f.sync.Run(ctx)
		return err
	}); err != nil {
		return err
	}
	var failures []error
	for _, result := range results {
		a.printSynced(result, f.sync.DryRun)
		failures = append(failures, result.Err)
	}
	if f.sync.DryRun {
		a.Hint("Dry run, so the store is as it was.")
	} else if f.targets.Any() { // also after a failure, which may have brought a revocation
		failures = append(failures, f.targets.Update(ctx, a.Env, f.store))
	}
	worst := fault.Worst(failures...)
	for _, err := range failures {
		if err != nil && !errors.Is(err, worst) {
			a.SayError(err)
		}
	}
	if a.JSON {
		return cmp.Or(worst, a.PrintJSON(toJSON(results, f.sync.DryRun, worst)))
	}
	return worst
}

type syncJSON struct {
	DryRun       bool             `json:"dryRun"`
	Repositories []repositoryJSON `json:"repositories"`
	Error        *output.Failure  `json:"error,omitzero"`
}

type repositoryJSON struct {
	Location  string              `json:"location"`
	Publisher string              `json:"publisher,omitempty"`
	Index     *site.IndexStatus   `json:"index,omitzero"`
	Changes   []command.EventJSON `json:"changes"`
	Warnings  []string            `json:"warnings"`
	Error     *output.Failure     `json:"error,omitzero"`
}

func toJSON(results []site.Synced, dryRun bool, worst error) syncJSON {
	out := syncJSON{DryRun: dryRun, Error: output.FailureOf(worst)}
	for _, r := range results {
		out.Repositories = append(out.Repositories, repositoryJSON{
			r.Location, cmp.Or(r.Repository, &store.Repository{}).Publisher, site.IndexOf(r.Repository),
			command.ToEventsJSON(r.Events), r.Warnings, output.FailureOf(r.Err),
		})
	}
	return out
}

// printSynced leaves the error, and the JSON, to its caller.
func (a *app) printSynced(result site.Synced, dryRun bool) {
	for _, warning := range result.Warnings {
		a.Warn("%s: %s", result.Location, warning)
	}
	if a.JSON || result.Err != nil && len(result.Events) == 0 || a.Quiet && len(result.Events) == 0 {
		return
	}
	a.PrintEvents(result.Events)
	what := "nothing new"
	if slices.ContainsFunc(result.Events, func(e store.Event) bool { return e.Action != store.Skipped }) {
		if what = command.CountEvents(result.Events); dryRun {
			what = command.CountPlanned(result.Events)
		}
	}
	a.Line("%s: %s", result.Location, what)
	if r := result.Repository; r != nil && result.Err == nil {
		a.Line("  index %d of %s, issued %s, fresh until %s", r.Sequence, r.Publisher, printable.Time(r.Issued), printable.Time(r.Expires))
	}
}

func (a *app) forget(cmd *cobra.Command, f *syncFlags, operands []string) error {
	if len(operands)+len(f.only) > 0 || f.watch != "" || f.sync.DryRun || f.sync.AcceptNew || f.sync.AllowRollback || f.targets.Any() {
		return errors.New("--forget syncs nothing, so it goes only with --store")
	}
	location := f.forget
	if !strings.HasPrefix(location, site.PackLocation) {
		r, err := oci.OpenRepository(location)
		if err != nil {
			return fmt.Errorf("--forget: %w", err)
		}
		location = r.String()
	}
	f.store.Required = true
	if err := a.WithStore(cmd.Context(), &f.store, command.KeepAbsent, func(s *store.Store) error { return s.ForgetSource(cmd.Context(), location) }); err != nil {
		return err
	}
	if a.JSON {
		return a.PrintJSON(map[string]string{"forgotten": location})
	}
	a.Line("Forgot %s. Its releases stay in the store, and no revocation will come from there.", location)
	return nil
}
