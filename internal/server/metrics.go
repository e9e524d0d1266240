package server

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/rvctl/rvctl/internal/server/follower"
)

// metrics have no label that a client can choose, so their number is bounded.
type metrics struct {
	registry *prometheus.Registry
	calls    *prometheus.CounterVec
	seconds  *prometheus.HistogramVec
	verdicts *prometheus.CounterVec
}

func newMetrics(f *follower.Follower) *metrics {
	m := &metrics{
		registry: prometheus.NewRegistry(),
		calls: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "rvctl_calls_total", Help: "Calls, by route or method, and by result: ok or the reason of the failure.",
		}, []string{"call", "result"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "rvctl_call_duration_seconds", Help: "How long calls took.", Buckets: prometheus.ExponentialBuckets(0.0001, 4, 10),
		}, []string{"call"}),
		verdicts: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "rvctl_appraisals_total", Help: "Verdicts of attestation policies, by status.",
		}, []string{"status"}),
	}
	gauge := func(name, help string, value func(*follower.Snapshot) int64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 {
			if s := f.State().Snapshot; s != nil {
				return float64(value(s))
			}
			return 0
		})
	}
	m.registry.MustRegister(m.calls, m.seconds, m.verdicts,
		gauge("rvctl_store_up", "1 while the store can be read.", func(*follower.Snapshot) int64 { return 1 }),
		gauge("rvctl_store_revision", "The revision of the store that is being served.", func(s *follower.Snapshot) int64 { return s.Revision }),
		gauge("rvctl_store_live_values", "Values that are neither withdrawn nor expired.", (*follower.Snapshot).CountLive),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return m
}

func (m *metrics) observe(call, result string, took time.Duration) {
	m.calls.WithLabelValues(call, result).Inc()
	m.seconds.WithLabelValues(call).Observe(took.Seconds())
}
