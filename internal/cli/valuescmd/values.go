// Package valuescmd holds the commands that read the store and keep it in order.
package valuescmd

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
)

type app struct{ *command.Env }

// Command returns the values command.
func Command(env *command.Env) *cobra.Command {
	a := &app{env}
	return command.Group("values", "Look into the store, and keep it in order",
		a.valuesListCommand(),
		a.valuesGetCommand(),
		a.valuesDeleteCommand(),
		a.valuesHistoryCommand(),
		a.valuesRecheckCommand(),
		a.valuesCopyCommand(),
		a.valuesExportCommand(),
		a.valuesPushCommand(),
	)
}

// listFlags choose the records that a command reads.
type listFlags struct {
	store    command.StoreFlag
	at, asOf string
}

func (f *listFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.asOf, "as-of", "", "show what the store trusted at `TIME`")
	cmd.Flags().StringVar(&f.at, "at", "", "judge expiry at `TIME` instead of now")
	f.store.Register(cmd)
}

func (a *app) listRecords(cmd *cobra.Command, f *listFlags, q store.Query) (records []store.Record, now time.Time, err error) {
	var atErr, asOfErr error
	q.At, atErr = command.TimeFlag("at", f.at)
	q.AsOf, asOfErr = command.TimeFlag("as-of", f.asOf)
	if err := cmp.Or(atErr, asOfErr); err != nil {
		return nil, now, err
	}
	err = a.WithStore(cmd.Context(), &f.store, command.KeepAbsent, func(s *store.Store) error {
		records, err = s.List(cmd.Context(), q)
		return err
	})
	return records, cmp.Or(q.At, q.AsOf, time.Now()), err
}

func optionalName(args []string) string { return strings.Join(args, "") }

func (a *app) valuesListCommand() *cobra.Command {
	var f listFlags
	var all bool
	var expiring string
	cmd := &cobra.Command{
		Use:     "list [NAME]",
		Short:   "List the live values, with the release, signer and log entry of each",
		Example: "  rvctl values list --expiring 30d",
		Args:    command.Operands(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			f.store.Required = expiring != ""
			records, now, err := a.listRecords(cmd, &f, store.Query{Name: optionalName(args), All: all || expiring != ""})
			if err != nil {
				return err
			}
			if expiring == "" {
				if len(records) == 0 {
					location, _ := a.StoreLocation(&f.store) // it has just been opened
					if strings.Contains(location, "://") {
						location = "the database"
					}
					a.Hint("There are no such values in %s. `rvctl sync` and `rvctl import` add some, and `rvctl status` shows what was withdrawn.", location)
				}
				return a.printRecords(records)
			}
			within, err := input.Duration(expiring)
			if err != nil {
				return fmt.Errorf("--expiring: %w", err)
			}
			if dead := site.DeadNames(records); len(dead) > 0 {
				a.Warn("these names have no live value, as `rvctl status` explains: %s", printable.SomeOf(dead))
			}
			records = site.ExpiringBy(records, now.Add(within))
			if err := a.printRecords(records); err != nil || len(records) == 0 {
				return err
			}
			return fault.Refuse("expiring", "%s will have expired within %s; import a newer release, or delete the name or the release", printable.Count(len(records), "value"), expiring)
		},
	}
	cmd.Flags().BoolVar(&all, "all", false, "include the values that have expired or were withdrawn")
	cmd.Flags().StringVar(&expiring, "expiring", "", "list those that expire within a `DURATION` such as 30d, and exit 1 if there are any")
	f.register(cmd)
	return cmd
}

// longKey matches the digits of a key's name that a table has no room for.
var longKey = regexp.MustCompile(`^(key [0-9a-f]{8})[0-9a-f]+`)

func (a *app) printRecords(records []store.Record) error {
	if a.JSON {
		out := make([]command.RecordJSON, len(records))
		for i, r := range records {
			out[i] = command.ToRecordJSON(r)
		}
		return a.PrintJSON(out)
	}
	if len(records) == 0 {
		return nil
	}
	rows := [][]string{{"NAME", "VALUE", "RELEASE", "SIGNER", "LOG ENTRY", "EXPIRES"}}
	for _, r := range records {
		signer, entry := command.SignedBy(r.Evidence)
		signer, entry = longKey.ReplaceAllString(signer, "$1"), strings.Replace(entry, ".rvctl.invalid", "", 1)
		expires := r.Expires.Format(time.DateOnly)
		if r.State != store.Live {
			expires = string(r.State)
		}
		if r.Evidence.Insecure != "" { // short enough that it is never cut
			entry = "insecure"
			signer = cmp.Or(strings.TrimPrefix(signer, "-"), "unsigned")
		}
		rows = append(rows, []string{r.Name, command.ShortValue(r.Value), r.Evidence.Release(), signer, entry, expires})
	}
	if output.IsTerminal(a.Stdout) {
		a.fitRecords(records, rows)
	} else {
		a.FitTable(rows, 4, 3, 2, 1)
	}
	return nil
}

// fitRecords gives the values what room a terminal has. Where it has too little, the log
// entry is left out, and then the signer; so the mark of an insecure value moves to the end.
func (a *app) fitRecords(records []store.Record, rows [][]string) {
	for i, r := range records {
		row := rows[i+1]
		row[1], row[3] = r.String(), strings.TrimPrefix(row[3], "https://")
		if r.Evidence.Insecure != "" {
			row[4], row[5] = "-", row[5]+" insecure"
		}
	}
	elastic := []int{4, 3, 2, 1}
	for ; len(elastic) > 2 && !a.Fits(rows, elastic...); elastic = elastic[1:] {
		for i, row := range rows {
			rows[i] = slices.Delete(row, elastic[0], elastic[0]+1)
		}
	}
	a.FitTable(rows, elastic...)
}

func (a *app) valuesGetCommand() *cobra.Command {
	var f listFlags
	cmd := &cobra.Command{
		Use:   "get NAME",
		Short: "Show a name's live values in full, and where each came from",
		Long: `Show a name's live values in full, and where each came from.

With --json, print exactly what a policy sees. Exit 1 if there is no live value.`,
		Example: "  rvctl values get snp_launch_measurement --json",
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := args[0]
			if name == "" {
				return errors.New("the name is empty")
			}
			records, _, err := a.listRecords(cmd, &f, store.Query{Name: name, All: true})
			if err != nil {
				return err
			}
			live := slices.DeleteFunc(slices.Clone(records), func(r store.Record) bool { return r.State != store.Live })
			switch {
			case len(records) == 0:
				return fault.Refuse("no-value", "the store has no value named %q; `rvctl values list` shows the names", name)
			case len(live) == 0:
				return fault.Refuse("no-value", "%q has no live value, and its last one is %s; `rvctl values history %s` tells more",
					name, records[len(records)-1].State, printable.ShellWord(name))
			case !a.JSON:
				a.printDetails(live)
				return nil
			case slices.ContainsFunc(live, func(r store.Record) bool { return r.Evidence.Insecure != "" }):
				a.Warn("%q has values that are marked insecure", name)
			}
			return a.PrintJSON(site.Resolve(live)[name])
		},
	}
	f.register(cmd)
	return cmd
}

// printDetails prints each run of values that share their evidence, and then that evidence.
func (a *app) printDetails(records []store.Record) {
	for i, r := range records {
		a.Write([]byte(printable.Line(r.String()) + "\n")) // not folded, so that it can be copied
		if i+1 < len(records) && records[i+1].Evidence == r.Evidence && records[i+1].Expires.Equal(r.Expires) {
			continue
		}
		rows := [][]string{{"  release", r.Evidence.Release()}}
		if r.Evidence.Insecure != "" {
			rows = append(rows, []string{"  insecure", string(r.Evidence.Insecure)})
		} else {
			rows = append(rows, []string{"  publisher", r.Evidence.Publisher})
		}
		a.Table(append(append(rows, command.SignerRows(r.Evidence.Signers)...), []string{"  expires", printable.Time(r.Expires)}))
	}
}

func (a *app) valuesDeleteCommand() *cobra.Command {
	var where command.StoreFlag
	var release string
	cmd := &cobra.Command{
		Use:   "delete NAME | --release ID",
		Short: "Withdraw every value of a name or of a release, and keep a record of it",
		Long: `Withdraw every value of a name or of a release, and keep a record of it.

This lifts a check, which expiry and revocation never do. A deleted release has no
say in which guests are affirmed. A deleted name reaches no policy at all, and some
Trustee policies skip a name that they do not find. Both can be imported again.`,
		Example: "  rvctl values delete old_proxy\n  rvctl values delete --release old-workload",
		Args:    command.Operands(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if (release != "") == (len(args) > 0) {
				return errors.New("say what to delete: either a NAME, or --release ID")
			}
			return a.WithStore(cmd.Context(), &where, command.KeepAbsent, func(s *store.Store) error {
				remove, what := s.DeleteRelease, release
				if len(args) > 0 {
					remove, what = s.Delete, args[0]
				}
				events, err := remove(cmd.Context(), what)
				switch {
				case err != nil:
					return err
				case a.JSON:
					return a.PrintJSON(command.ToEventsJSON(events))
				}
				a.PrintEvents(events)
				return nil
			})
		},
	}
	cmd.Flags().StringVar(&release, "release", "", "delete every version of the release with this `ID`, whoever published it")
	where.Register(cmd)
	return cmd
}

func (a *app) valuesHistoryCommand() *cobra.Command {
	var where command.StoreFlag
	cmd := &cobra.Command{
		Use:     "history [NAME]",
		Short:   "Show every change to the store, with its time, cause and evidence",
		Example: "  rvctl values history proxy",
		Args:    command.Operands(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.WithStore(cmd.Context(), &where, command.KeepAbsent, func(s *store.Store) error {
				events, err := s.History(cmd.Context(), optionalName(args))
				switch {
				case err != nil:
					return err
				case a.JSON:
					return a.PrintJSON(command.ToEventsJSON(events))
				case len(events) == 0:
					a.Hint("There is no such history.")
				}
				a.printHistory(events)
				return nil
			})
		},
	}
	where.Register(cmd)
	return cmd
}

// printHistory prints a heading for each run of events that share time, cause and evidence.
func (a *app) printHistory(events []store.Event) {
	for len(events) > 0 {
		first := events[0]
		a.Line("%s  %s", printable.Time(first.Time), first.Cause)
		if signer, entry := command.SignedBy(first.Evidence); len(first.Evidence.Signers) > 0 {
			a.Line("  signer %s, log entry %s", signer, entry)
		}
		var rows [][]string
		for len(events) > 0 && events[0].Time.Equal(first.Time) && events[0].Cause == first.Cause && events[0].Evidence == first.Evidence {
			cells := command.EventCells(events[0])
			cells[0] = "  " + cells[0]
			rows, events = append(rows, cells), events[1:]
		}
		a.FitTable(rows, 2, 3)
	}
}
