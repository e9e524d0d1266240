package valuescmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee"
)

// Targets are the file and the running Trustee that another command keeps current, as values export and values push would.
type Targets struct {
	export exportFlags
	push   pushFlags
}

// TrusteeFormats are those that --export takes.
var TrusteeFormats = []string{"localjson", "configmap", "sample", "opa-data"}

// Register adds the flags.
func (t *Targets) Register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&t.export.format, "export", "", "export the values in this `FORMAT`: localjson, configmap, sample or opa-data")
	flags.StringVarP(&t.export.out, "out", "o", "", "the `FILE` that --export replaces")
	flags.StringVar(&t.export.trustee, "trustee", "", trusteeUsage())
	t.export.registerForTrustee(flags)
	t.push.registerTarget(flags)
}

func (t *Targets) pushes() bool { return t.push.rvps+t.push.kbs+t.push.gateway != "" }

// Any reports whether the flags name a target.
func (t *Targets) Any() bool { return t.export.format != "" || t.pushes() }

// Check finds what is wrong with the flags. It contacts nothing.
func (t *Targets) Check(cmd *cobra.Command, env *command.Env) error {
	version, err := trustee.ParseVersion(t.export.trustee)
	switch format := t.export.format; {
	case err != nil:
		return err
	case (format == "") != (t.export.out == "") || t.export.out == "-":
		return errors.New("--export FORMAT and --out FILE go together")
	case format != "" && !slices.Contains(TrusteeFormats, format):
		return input.Unknown("--export", format, TrusteeFormats)
	case t.push.tokenFile == "-":
		return errors.New("--admin-token-file is read for each push, so it must be a file")
	}
	for _, flag := range []string{"keep-records", "name", "namespace"} {
		if cmd.Flags().Changed(flag) && !slices.Contains(exportFormats[t.export.format], flag) {
			return fmt.Errorf("--%s has no meaning without --export in a format that takes it", flag)
		}
	}
	if !t.pushes() {
		return nil
	}
	target, err := (&app{env}).pushTarget(cmd.Context(), &t.push, version)
	if err != nil {
		return err
	}
	return target.Close()
}

// Update exports and pushes. Standard output stays the caller's.
func (t *Targets) Update(ctx context.Context, env *command.Env, from command.StoreFlag) error {
	aside := *env
	aside.Terminal = &output.Terminal{Stdout: io.Discard, Stderr: env.Stderr, Quiet: true}
	a, failures := &app{&aside}, []error{}
	t.export.store, t.push.store, t.push.trustee = from, from, t.export.trustee
	update := func(what string, do func() error) {
		if err := do(); err != nil {
			failures = append(failures, fmt.Errorf("cannot update %s: %w", what, err))
		} else {
			env.Hint("Updated %s.", what)
		}
	}
	if t.export.format != "" {
		update(t.export.out, func() error { return a.exportValues(ctx, &t.export) })
	}
	if t.pushes() {
		update("Trustee", func() error { return a.pushValues(ctx, &t.push) })
	}
	return errors.Join(failures...)
}
