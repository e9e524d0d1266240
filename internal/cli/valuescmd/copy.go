package valuescmd

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/store"
)

func (a *app) valuesCopyCommand() *cobra.Command {
	var from, to command.StoreFlag
	cmd := &cobra.Command{
		Use:   "copy --to PATH|postgres://...",
		Short: "Copy the whole store into a new SQLite file or PostgreSQL database",
		Long: `Copy the whole store into a new SQLite file or PostgreSQL database.

The copy has every value, bundle, minimum version, revocation, policy and
checkpoint, and the history, as they were at one moment. A store that holds
anything is not overwritten.`,
		Example: "  rvctl values copy --to postgres://rvctl@db.example.com/rvctl",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if to.Location == "" {
				return errors.New("say where to with --to PATH or --to postgres://USER@HOST/DATABASE")
			}
			ctx := cmd.Context()
			source, err := a.OpenStore(ctx, &from, command.KeepAbsent)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, source.Close()) }()
			if source.Absent() {
				return fmt.Errorf("there is no store at %s; name the one to copy with --store", source)
			}
			return a.WithStore(ctx, &to, command.Create, func(target *store.Store) error {
				copied, err := source.CopyTo(ctx, target)
				if err != nil {
					return err
				}
				return a.printCopied(copied, target)
			})
		},
	}
	cmd.Flags().StringVar(&to.Location, "to", "", "copy into the new store at `PATH` or postgres://...")
	from.Register(cmd)
	return cmd
}

func (a *app) printCopied(copied store.Copied, target *store.Store) error {
	if a.JSON {
		return a.PrintJSON(struct {
			To      string `json:"to"`
			Values  int    `json:"values"`
			Bundles int    `json:"bundles"`
			Changes int    `json:"changes"`
		}{target.String(), copied.Values, copied.Bundles, copied.Events})
	}
	a.Line("Copied %s, %s and a history of %s to %s.",
		printable.Count(copied.Values, "value"), printable.Count(copied.Bundles, "bundle"), printable.Count(copied.Events, "change"), target)
	return nil
}
