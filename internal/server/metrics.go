package server

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
)

// metrics have no label that a client can choose, so their number is bounded.
type metrics struct {
	registry *prometheus.Registry
	calls    *prometheus.CounterVec
	seconds  *prometheus.HistogramVec
	verdicts *prometheus.CounterVec
}

func newMetrics(f *follower) *metrics {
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
	gauge := func(name, help string, value func(*snapshot) int64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 {
			if s := f.state.Load().snapshot; s != nil {
				return float64(value(s))
			}
			return 0
		})
	}
	m.registry.MustRegister(m.calls, m.seconds, m.verdicts,
		gauge("rvctl_store_up", "1 while the store can be read.", func(*snapshot) int64 { return 1 }),
		gauge("rvctl_store_revision", "The revision of the store that is being served.", func(s *snapshot) int64 { return s.revision }),
		gauge("rvctl_store_live_values", "Values that are neither withdrawn nor expired.", (*snapshot).countLive),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return m
}

func (m *metrics) observe(call, result string, took time.Duration) {
	m.calls.WithLabelValues(call, result).Inc()
	m.seconds.WithLabelValues(call).Observe(took.Seconds())
}

func (s *snapshot) countLive() (live int64) {
	now := time.Now()
	for i := range s.values {
		if s.values[i].LiveAt(now) {
			live++
		}
	}
	return live
}
