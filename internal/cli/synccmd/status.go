package synccmd

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
)

// rowsOnScreen keeps a status to about one screen.
const rowsOnScreen = 10

func (a *app) statusCommand() *cobra.Command {
	where := command.StoreFlag{Required: true}
	var trust command.TrustFlags
	var notice string
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the releases, revocations and indexes, and what needs attention",
		Long: `Show the live releases, what was revoked, and when each repository, pack and
audit was last heard from. It contacts none of them.

It exits 1, for cron, if an index is stale, a value is about to expire, a name has
nothing live, or the last sync or audit failed. --json lists everything.`,
		Example: "  rvctl status --expiring 14d",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			var o site.StatusOptions
			if o.Notice, err = input.Duration(notice); err != nil {
				return fmt.Errorf("--expiring: %w", err)
			}
			if o.At, err = command.TimeFlag("at", trust.At); err != nil {
				return err
			}
			if o.Policy, _, err = a.StorePolicy(cmd.Context(), &where, &trust); err != nil && !errors.Is(err, command.ErrNoPolicy) {
				return err
			}
			if dir, err := a.Home(); err == nil {
				o.AuditDir = dir.Audits()
			}
			return a.WithStore(cmd.Context(), &where, command.KeepAbsent, func(s *store.Store) error {
				status, err := site.ReadStatus(cmd.Context(), s, o)
				if err != nil {
					return err
				}
				return cmp.Or(a.printStatus(status), needsAttention(status))
			})
		},
	}
	cmd.Flags().StringVar(&notice, "expiring", "30d", "a value needs attention if it expires within this `DURATION`")
	where.Register(cmd)
	trust.Register(cmd)
	trust.RegisterAt(cmd)
	return cmd
}

func needsAttention(status *site.Status) error {
	if len(status.Attention) == 0 {
		return nil
	}
	lines := []string{printable.Count(len(status.Attention), "thing") + " to see to:"}
	for _, a := range status.Attention {
		lines = append(lines, a.Reason+": "+a.Detail)
	}
	return fault.Refuse("needs-attention", "%s", strings.Join(lines, "\n"))
}

func (a *app) printStatus(status *site.Status) error {
	if a.JSON {
		return a.PrintJSON(status)
	}
	onScreen := output.IsTerminal(a.Stdout)
	if onScreen {
		a.printVerdict(status)
		a.Line("")
	}
	for _, table := range status.Tables(rowsOnScreen) {
		if len(table.Rows) == 0 {
			a.Line("%s: none. %s", table.Title, table.Note)
			a.Line("")
			continue
		}
		for i, heading := range table.Rows[0] {
			table.Rows[0][i] = strings.ToUpper(heading)
		}
		if onScreen {
			a.Table(table.Rows) // a cut could hide that a publisher is insecure
		} else {
			a.FitTable(table.Rows, 0, 1, 2)
		}
		if table.Note != "" {
			a.Line("%s", table.Note)
		}
		a.Line("")
	}
	if !onScreen && len(status.Attention) == 0 {
		a.printVerdict(status)
	}
	return nil
}

func (a *app) printVerdict(status *site.Status) {
	if n := len(status.Attention); n > 0 {
		a.Verdict(output.Red, "Needs attention:", printable.Count(n, "thing")+", listed at the end.")
	} else {
		a.Verdict(output.Green, "OK:", "nothing needs attention.")
	}
}
