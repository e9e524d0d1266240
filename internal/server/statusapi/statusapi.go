// Package statusapi serves what `rvctl status` shows: as a page, and as metrics of each index's age.
package statusapi

import (
	"bytes"
	"cmp"
	"context"
	_ "embed"
	"html/template"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

const (
	rowsOnPage = 200
	// pageLife is the least for which a page is served again, so that no number of readers can hold up a writer.
	pageLife    = time.Second
	readTimeout = 10 * time.Second
)

//go:embed page.html
var pageSource string

var page = sync.OnceValue(func() *template.Template {
	// The template escapes markup, but not the characters that reorder or hide text.
	return template.Must(template.New("status").Funcs(template.FuncMap{"text": printable.Line, "time": printable.Time}).Parse(pageSource))
})

// A Service serves the status of a store.
type Service struct {
	Follower *follower.Follower
	// Policy returns the trust policy in force, which may be nil.
	Policy   func(context.Context, *store.Store) (*verify.Policy, error)
	AuditDir string

	mu    sync.Mutex
	text  string
	until time.Time
}

// Register implements [api.API].
func (s *Service) Register(mux api.Mux) { mux.Route("GET", "/{$}", api.Page, s.restPage) }

func (s *Service) restPage(w http.ResponseWriter, r *http.Request) error {
	text, err := s.render(r.Context())
	if err != nil {
		return api.ServerSide(err)
	}
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	return api.Reply(w, "text/html; charset=utf-8", text)
}

func (s *Service) render(ctx context.Context) (string, error) {
	snapshot, err := s.Follower.Current(ctx)
	if err != nil {
		return "", err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	start := time.Now()
	if start.Before(s.until) {
		return s.text, nil
	}
	policy, _ := s.Policy(ctx, snapshot.Store) // one that cannot be read is in the log, if anything needs it
	status, err := site.ReadStatus(ctx, snapshot.Store, site.StatusOptions{Policy: policy, AuditDir: s.AuditDir, Notice: site.DefaultNotice})
	if err != nil {
		return "", err
	}
	var text bytes.Buffer
	if err := page().Execute(&text, struct {
		*site.Status
		Parts []site.Table
	}{status, status.Tables(rowsOnPage)}); err != nil {
		return "", err
	}
	s.text, s.until = text.String(), time.Now().Add(max(pageLife, 4*time.Since(start)))
	return s.text, nil
}

var (
	bySource     = []string{"source", "publisher"}
	indexAge     = prometheus.NewDesc("rvctl_index_age_seconds", "How long ago a source's last index was issued.", bySource, nil)
	indexExpiry  = prometheus.NewDesc("rvctl_index_expiry_timestamp_seconds", "When a source's last index expires.", bySource, nil)
	indexNumber  = prometheus.NewDesc("rvctl_index_sequence", "The number of a source's last index.", bySource, nil)
	syncSuccess  = prometheus.NewDesc("rvctl_sync_last_success_timestamp_seconds", "When a source last gave all that was asked of it, to the minute.", bySource, nil)
	syncProblems = prometheus.NewDesc("rvctl_sync_failing", "1 while the last sync from a source has a problem.", bySource, nil)
)

// Describe implements [prometheus.Collector].
func (s *Service) Describe(descriptions chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{indexAge, indexExpiry, indexNumber, syncSuccess, syncProblems} {
		descriptions <- d
	}
}

// Collect reads the store, so the metrics hold whichever process syncs it. While it cannot be read, there are none.
func (s *Service) Collect(metrics chan<- prometheus.Metric) {
	state := s.Follower.State()
	if state.Snapshot == nil || state.Locked {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), readTimeout)
	defer cancel()
	sources, _ := state.Snapshot.Store.Sources(ctx)
	for _, source := range sources {
		r := source.Repository
		gauge := func(d *prometheus.Desc, value float64) {
			if m, err := prometheus.NewConstMetric(d, prometheus.GaugeValue, value, source.Location, cmp.Or(r, &store.Repository{}).Publisher); err == nil {
				metrics <- m
			}
		}
		gauge(syncSuccess, float64(max(0, source.Heard.Unix())))
		gauge(syncProblems, float64(min(1, len(source.Problem))))
		if r != nil {
			gauge(indexAge, time.Since(r.Issued).Seconds())
			gauge(indexExpiry, float64(r.Expires.Unix()))
			gauge(indexNumber, float64(r.Sequence))
		}
	}
}
