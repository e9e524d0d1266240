package auditcmd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
)

type watchFlags struct{ interval, address string }

func (w *watchFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&w.interval, "watch", "", "check again every `INTERVAL`, such as 5m, until interrupted")
	cmd.Flags().StringVar(&w.address, "metrics-address", "", "with --watch: serve Prometheus metrics at http://`HOST:PORT`/metrics")
}

// A round is one whole audit.
type round func(context.Context) (*audit.Report, error)

func (a *app) runOrWatch(ctx context.Context, kind string, f *auditFlags, w *watchFlags, whole round) error {
	// A round with no report must not leave an earlier PASS standing, unless it shows only that the command was mistyped.
	rounds := 0
	run := func(ctx context.Context) (*audit.Report, error) {
		report, err := whole(ctx)
		if rounds++; report == nil && ctx.Err() == nil && (rounds > 1 || fault.Status(err) != fault.StatusBadInput) {
			a.noteAudit(kind, f, nil, err)
		}
		return report, err
	}
	switch {
	case w.interval != "":
		return a.watch(ctx, f, w, run)
	case w.address != "":
		return errors.New("--metrics-address needs --watch")
	}
	report, err := run(ctx)
	return a.conclude(f, report, err)
}

// watch outlasts dead and lying logs, so that its metrics can raise the alarm.
// Once interrupted, it returns the first failure that it saw.
func (a *app) watch(ctx context.Context, f *auditFlags, w *watchFlags, run round) (failure error) {
	pause, err := command.IntervalFlag("watch", w.interval)
	if err != nil {
		return err
	}
	metrics := newAuditMetrics()
	if w.address != "" {
		stop, err := a.serveMetrics(ctx, w.address, metrics.registry)
		if err != nil {
			return err
		}
		defer stop()
	}
	var printed string
	for first := true; ; first = false {
		report, err := run(ctx)
		if ctx.Err() != nil {
			return failure
		}
		if err != nil && first && fault.Status(err) != fault.StatusUnfinished {
			return a.conclude(f, report, err)
		}
		metrics.record(report, err)
		if report != nil {
			if report.Result == audit.Fail && failure == nil {
				failure = report.Err()
			}
			printed = a.printRound(report, printed)
			a.noteAudit(report.Audit, f, report, nil)
			err = errors.Join(err, writeReport(f.report, report))
		}
		if err != nil {
			a.Warn("%v", err)
		}
		select {
		case <-ctx.Done():
			return failure
		case <-time.After(pause):
		}
	}
}

// printRound prints a line of JSON for each round. People get only the rounds that bring news.
func (a *app) printRound(report *audit.Report, last string) (summary string) {
	if a.JSON {
		a.PrintJSONLine(report)
		return ""
	}
	summary = fmt.Sprintln(report.Err(), len(report.Uses), unexplained(report))
	for _, tree := range report.Trees {
		summary += fmt.Sprintln(tree.Origin, tree.Size, tree.Stale)
	}
	if summary != last {
		a.Line("%s", printable.Time(report.Time))
		a.printReport(report)
		a.warnOfStale(report)
	}
	return summary
}
