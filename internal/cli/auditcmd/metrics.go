package auditcmd

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/rvctl/rvctl/audit"
)

const metricsHeaderTimeout = 10 * time.Second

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
	// unexplained has no series until an audit of signers sets it.
	unexplained *prometheus.GaugeVec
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
		lied:        with.NewGauge(gauge("rvctl_audit_log_lied", "1 once a log has failed a check, until the process ends.")),
		lastSuccess: with.NewGauge(gauge("rvctl_audit_last_success_timestamp_seconds", "When a round last passed.")),
		unexplained: with.NewGaugeVec(gauge("rvctl_audit_unexplained_entries", "Entries by the signers that no known bundle explains."), nil),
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
	// A log that is out of reach must not clear the alarm.
	if n := unexplained(report); n > 0 || report.Audit == "signer" && report.Result == audit.Pass {
		m.unexplained.WithLabelValues().Set(float64(n))
	}
	if report.Result == audit.Pass {
		m.lastSuccess.SetToCurrentTime()
	}
	if logLied(report) {
		m.lied.Set(1)
	}
	m.round(report.Result).Inc()
}

func unexplained(report *audit.Report) (n int) {
	for _, use := range report.Uses {
		if use.Unexplained() {
			n++
		}
	}
	return n
}

// logLied leaves out an unexplained entry, which an honest log shows.
func logLied(report *audit.Report) bool {
	return slices.ContainsFunc(report.Subjects, func(subject audit.Subject) bool {
		return slices.ContainsFunc(subject.Steps, func(step audit.Step) bool { return step.Status == audit.Fail && step.Reason != "unexplained-entry" })
	})
}
