package auditcmd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/printable"
)

const metricsHeaderTimeout = 10 * time.Second

func (a *app) auditLogCommand() *cobra.Command {
	var f auditFlags
	var interval, address string
	cmd := &cobra.Command{
		Use:   "log",
		Short: "Check that a log has only grown since it was last seen",
		Example: `  rvctl audit log --rekor-url https://log.example.com --trusted-root trusted_root.json
  rvctl audit log --watch 5m --metrics-address 127.0.0.1:9464`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			auditor, err := a.logAuditor(cmd.Context(), &f)
			switch {
			case err != nil:
				return err
			case cmd.Flags().Changed("watch"):
				return a.watchLogs(cmd.Context(), &f, auditor, interval, address)
			case address != "":
				return errors.New("--metrics-address needs --watch")
			}
			report, err := auditor.Log(cmd.Context())
			return a.conclude(&f, report, err)
		},
	}
	cmd.Flags().StringVar(&interval, "watch", "", "check again every `INTERVAL`, such as 5m, until interrupted")
	cmd.Flags().StringVar(&address, "metrics-address", "", "with --watch: serve Prometheus metrics at http://`HOST:PORT`/metrics")
	f.register(cmd)
	f.registerState(cmd)
	return cmd
}

// watchLogs outlasts dead and lying logs, so that its metrics can raise the alarm.
// Once interrupted, it returns the first lie that it saw.
func (a *app) watchLogs(ctx context.Context, f *auditFlags, auditor *audit.Auditor, interval, address string) (lie error) {
	pause, err := command.IntervalFlag("watch", interval)
	if err != nil {
		return err
	}
	metrics := newAuditMetrics()
	if address != "" {
		stop, err := a.serveMetrics(ctx, address, metrics.registry)
		if err != nil {
			return err
		}
		defer stop()
	}
	var printed string
	for first := true; ; first = false {
		report, err := auditor.Log(ctx)
		if ctx.Err() != nil {
			return lie
		}
		if err != nil && first {
			return a.conclude(f, report, err)
		}
		metrics.record(report, err)
		if report != nil {
			if report.Result == audit.Fail && lie == nil {
				lie = report.Err()
			}
			printed = a.printRound(report, printed)
			a.noteAudit(report)
			err = errors.Join(err, writeReport(f.report, report))
		}
		if err != nil {
			a.Warn("%v", err)
		}
		select {
		case <-ctx.Done():
			return lie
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
	summary = fmt.Sprint(report.Err())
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

func (a *app) serveMetrics(ctx context.Context, address string, registry *prometheus.Registry) (stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--metrics-address: %w", err)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := &http.Server{Handler: mux, ReadHeaderTimeout: metricsHeaderTimeout}
	go func() { _ = server.Serve(listener) }()
	a.Hint("Metrics are at http://%s/metrics", listener.Addr())
	return func() { _ = server.Close() }, nil
}

type auditMetrics struct {
	registry          *prometheus.Registry
	rounds            *prometheus.CounterVec
	size, stale       *prometheus.GaugeVec
	lied, lastSuccess prometheus.Gauge
}

func newAuditMetrics() *auditMetrics {
	registry := prometheus.NewRegistry()
	with, byOrigin := promauto.With(registry), []string{"origin"}
	gauge := func(name, help string) prometheus.GaugeOpts { return prometheus.GaugeOpts{Name: name, Help: help} }
	m := &auditMetrics{
		registry:    registry,
		rounds:      with.NewCounterVec(prometheus.CounterOpts{Name: "rvctl_audit_rounds_total", Help: "Audits of the logs, by result."}, []string{"result"}),
		size:        with.NewGaugeVec(gauge("rvctl_audit_tree_size", "The size in the latest signed checkpoint."), byOrigin),
		stale:       with.NewGaugeVec(gauge("rvctl_audit_checkpoint_stale", "1 while the log serves an older checkpoint than its tree."), byOrigin),
		lied:        with.NewGauge(gauge("rvctl_audit_log_lied", "1 once any round has failed, until the process ends.")),
		lastSuccess: with.NewGauge(gauge("rvctl_audit_last_success_timestamp_seconds", "When every log last passed.")),
	}
	for _, result := range []audit.Status{audit.Pass, audit.Fail, audit.Incomplete} {
		m.round(result) // a series that starts at 1 shows no increase
	}
	return m
}

func (m *auditMetrics) round(result audit.Status) prometheus.Counter {
	return m.rounds.WithLabelValues(strings.ToLower(string(result)))
}

func (m *auditMetrics) record(report *audit.Report, err error) {
	if report == nil || err != nil && report.Result == audit.Pass {
		m.round(audit.Incomplete).Inc()
		return
	}
	for _, tree := range report.Trees {
		m.size.WithLabelValues(tree.Origin).Set(float64(tree.Size))
		m.stale.WithLabelValues(tree.Origin).Set(map[bool]float64{true: 1}[tree.Stale])
	}
	switch report.Result {
	case audit.Pass:
		m.lastSuccess.SetToCurrentTime()
	case audit.Fail:
		m.lied.Set(1)
	}
	m.round(report.Result).Inc()
}
