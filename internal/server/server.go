package server

import (
	"context"
	"log/slog"
	"net"
	"strings"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/attestapi"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/internal/server/kbsapi"
	"github.com/rvctl/rvctl/internal/server/rvpsapi"
	"github.com/rvctl/rvctl/internal/server/statusapi"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

const (
	maxConnections = 1024      // of each listener; further ones wait in the kernel
	maxFetched     = 512 << 20 // bytes, for the sources of one list
	maxHeaderSize  = 16 << 10
	headerTimeout  = 10 * time.Second
	idleTimeout    = 2 * time.Minute
	// shutdownGrace is less than the 30 s after which Kubernetes kills a pod.
	shutdownGrace = 20 * time.Second
)

// Config says what a server serves, and to whom.
type Config struct {
	// Store is the path of a SQLite file or a PostgreSQL URL.
	Store string
	// Trustee is the version whose clients are served.
	Trustee trustee.Version

	// Trust returns the policy for imports into a store that has pinned none.
	Trust  func() (*verify.Policy, error)
	Verify verify.Options
	// Sources are the hosts and files that a list may name.
	Sources allowlist.Limits
	// SyncInterval, if set, is how often the policy's repositories are synced, and Only what is taken from them.
	SyncInterval time.Duration
	Only         site.Filter
	// AuditDir is where the status page finds the last audits.
	AuditDir string

	Admins, Readers Callers
	// CloseReads admits only Admins and Readers to queries and appraisals.
	CloseReads bool
	// Certificate, if set, turns TLS on; for gRPC, unless PlaintextGRPC is set.
	Certificate   *Certificate
	PlaintextGRPC bool

	Attestation attestapi.Config
	// KBS, if set, has the server answer guests itself.
	KBS *kbsapi.Config
	Log *slog.Logger
}

// A Server serves one store.
type Server struct {
	config   Config
	follower *follower.Follower
	metrics  *metrics
	lanes    map[api.Lane]*lane
	apis     []api.API
	stopping chan struct{}
}

// New opens the store and reads it. The caller closes the server.
func New(ctx context.Context, config Config) (*Server, error) {
	options := store.Options{Policy: func() *verify.Policy {
		policy, _ := config.Trust() // a server that only reads needs none
		return policy
	}}
	f, err := follower.Start(ctx, config.Store, options, config.Trustee, config.Log)
	if err != nil {
		return nil, err
	}
	if first := f.State().Snapshot; first != nil && len(first.Values) == 0 && config.SyncInterval == 0 {
		config.Log.Warn("the store has never held a value, and some policies pass a claim that has none; check --store and --home", "store", first.Store.String())
	}
	s := &Server{config: config, follower: f, metrics: newMetrics(f), lanes: newLanes(), stopping: make(chan struct{})}
	status := &statusapi.Service{Follower: f, Policy: s.trustPolicy, AuditDir: config.AuditDir}
	s.metrics.registry.MustRegister(status)
	attestation := &attestapi.Service{
		Follower: f, Trustee: config.Trustee, Log: config.Log,
		Config: config.Attestation, Builtin: appraise.Builtin(), Verdicts: s.metrics.verdicts,
	}
	s.apis = []api.API{
		status,
		&rvpsapi.Service{
			Follower: f, Trustee: config.Trustee, Log: config.Log,
			Trust: s.trustPolicy, Verify: config.Verify, Sources: config.Sources, MaxFetched: maxFetched,
		},
		attestation,
	}
	if config.KBS != nil {
		s.apis = append(s.apis, kbsapi.New(*config.KBS, attestation, config.Trust, strings.Contains(config.Store, "://")))
	}
	return s, nil
}

// Close releases the store.
func (s *Server) Close() error { return s.follower.Close() }

// Serve answers on the listeners, of which either may be nil, until ctx ends.
// It then closes them, and gives the calls in progress some time to finish.
func (s *Server) Serve(ctx context.Context, restListener, grpcListener net.Listener) error {
	calls, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	rest, rpc := s.newREST(calls), s.newGRPC()
	mux := api.Mux{Route: rest.route, Service: rpc.service}
	s.registerOwn(mux, rpc)
	for _, a := range s.apis {
		a.Register(mux)
	}

	group, ctx := errgroup.WithContext(ctx)
	if restListener != nil {
		group.Go(func() error { return rest.serve(netutil.LimitListener(restListener, maxConnections)) })
	}
	if grpcListener != nil {
		group.Go(func() error { return rpc.serve(netutil.LimitListener(grpcListener, maxConnections)) })
	}
	if s.config.SyncInterval > 0 {
		group.Go(func() error {
			s.sync(ctx)
			return nil
		})
	}
	<-ctx.Done()

	s.config.Log.Info("stopping")
	close(s.stopping)
	deadline := time.AfterFunc(shutdownGrace, func() {
		s.config.Log.Warn("cutting off the calls that have not finished")
		abort()
		_ = rest.Close() // only the listener can fail, and that is closed
		rpc.Stop()
	})
	defer deadline.Stop()
	group.Go(func() error {
		rpc.GracefulStop()
		return nil
	})
	_ = rest.Shutdown(calls) // fails only at the deadline, which is logged
	return fault.Unfinished(group.Wait())
}
