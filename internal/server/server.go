// Package server stands in for Trustee's reference value provider and its
// Attestation Service, over REST and gRPC.
//
// Reads are answered from a snapshot of the store, which a follower keeps within
// a second of it (follower.go). Every call of either protocol passes one gate,
// which checks who is calling and bounds time and concurrency before a body is
// read (gate.go). The files named for a protocol hold only its wire format.
package server

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sync/errgroup"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/verify"
)

const (
	maxConnections = 1024 // of each listener; further ones wait in the kernel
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

	Admins, Readers Callers
	// CloseReads admits only Admins and Readers to queries and appraisals.
	CloseReads bool
	// Certificate, if set, turns TLS on; for gRPC, unless PlaintextGRPC is set.
	Certificate   *Certificate
	PlaintextGRPC bool

	Attestation Attestation
	Log         *slog.Logger
}

// A Server serves one store.
type Server struct {
	config   Config
	follower *follower
	metrics  *metrics
	lanes    lanes
	builtin  *appraise.Policy
	stopping chan struct{}

	maxFetched int64
}

// New opens the store and reads it. The caller closes the server.
func New(ctx context.Context, config Config) (*Server, error) {
	follower, err := follow(ctx, config.Store, config.Trustee, config.Log)
	if err != nil {
		return nil, err
	}
	if first := follower.state.Load().snapshot; first != nil && len(first.values) == 0 {
		config.Log.Warn("the store has never held a value, and some policies pass a claim that has none; check --store and --home", "store", first.store.String())
	}
	return &Server{
		config: config, follower: follower, metrics: newMetrics(follower), lanes: newLanes(),
		builtin: appraise.Builtin(), stopping: make(chan struct{}), maxFetched: maxFetched,
	}, nil
}

// Close releases the store.
func (s *Server) Close() error { return s.follower.close() }

// Serve answers on the listeners, of which either may be nil, until ctx ends.
// It then closes them, and gives the calls in progress some time to finish.
func (s *Server) Serve(ctx context.Context, restListener, grpcListener net.Listener) error {
	calls, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	rest, rpc := s.newREST(calls), s.newGRPC()

	group, ctx := errgroup.WithContext(ctx)
	if restListener != nil {
		group.Go(func() error { return serveREST(rest, netutil.LimitListener(restListener, maxConnections)) })
	}
	if grpcListener != nil {
		group.Go(func() error { return rpc.serve(netutil.LimitListener(grpcListener, maxConnections)) })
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

func serveREST(rest *http.Server, listener net.Listener) (err error) {
	if rest.TLSConfig != nil {
		err = rest.ServeTLS(listener, "", "")
	} else {
		err = rest.Serve(listener)
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// healthy reports whether the server should be sent calls.
func (s *Server) healthy() bool {
	select {
	case <-s.stopping:
		return false
	default:
		return s.follower.state.Load().err == nil
	}
}
