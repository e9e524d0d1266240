package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
)

// A lane bounds the calls of one sort. As a body is read only once its call
// runs, the memory for bodies is at most that of the running calls.
type lane struct {
	needs      role
	timeout    time.Duration // of the whole call, waiting included
	maxWaiting int32

	running chan struct{}
	waiting atomic.Int32
}

const (
	readTimeout  = 30 * time.Second
	writeTimeout = 5 * time.Minute
	watchTimeout = 10 * time.Minute
)

func newLanes() map[api.Lane]*lane {
	newLane := func(needs role, timeout time.Duration, running int, waiting int32) *lane {
		return &lane{needs: needs, timeout: timeout, running: make(chan struct{}, running), maxWaiting: waiting}
	}
	return map[api.Lane]*lane{
		api.Probe:    newLane(anyone, readTimeout, 16, 256),
		api.Check:    newLane(anyone, readTimeout, 16, 256),
		api.Watch:    newLane(anyone, watchTimeout, 16, 16),
		api.Scrape:   newLane(reader, readTimeout, 4, 16),
		api.Get:      newLane(reader, readTimeout, 512, 512),
		api.Query:    newLane(reader, readTimeout, 64, 2048),
		api.Appraise: newLane(reader, readTimeout, 16, 512),
		api.Page:     newLane(reader, readTimeout, 4, 64),
		api.Guest:    newLane(anyone, readTimeout, maxConnections, 0),
		api.Write:    newLane(admin, writeTimeout, 2, 64),
	}
}

var errOverloaded = fault.Refuse(api.Overloaded, "the server has too many calls of this sort in hand; try again")

func (l *lane) enter(ctx context.Context) error {
	select {
	case l.running <- struct{}{}:
		return nil
	default:
	}
	defer l.waiting.Add(-1)
	if l.waiting.Add(1) > l.maxWaiting {
		return errOverloaded
	}
	select {
	case l.running <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *lane) leave() { <-l.running }

// A call is one request, as far as it is known before its body is read.
type call struct {
	name string // the route or the method, never the client's own text
	lane *lane

	remote        string
	authorization string
	tls           *tls.ConnectionState
}

// admit runs work if the caller may and there is room, and records how it went.
// ctx must end within the lane's timeout.
func (s *Server) admit(ctx context.Context, c call, work func() error) (err error) {
	start, caller := time.Now(), ""
	defer func() {
		if cause := recover(); cause != nil { // gRPC would let it end the process
			s.config.Log.Error("a call panicked", "call", c.name, "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
			err = fault.Refuse(api.InternalError, "the server failed; see its log")
		}
		s.record(ctx, c, caller, err, time.Since(start))
	}()
	if caller, err = s.authenticate(c); err != nil {
		return err
	}
	if err := c.lane.enter(ctx); err != nil {
		return err
	}
	defer c.lane.leave()
	return work()
}

// record logs writes and failures. What comes in floods is left to the metrics.
func (s *Server) record(ctx context.Context, c call, caller string, err error, took time.Duration) {
	result, level := "ok", slog.LevelDebug
	if err != nil {
		result = reasonOf(err)
	}
	s.metrics.observe(c.name, result, took)
	switch {
	case result == api.Overloaded:
	case err != nil && (result != api.StoreUnavailable || c.lane.needs == admin):
		level = slog.LevelWarn
	case c.lane.needs == admin:
		level = slog.LevelInfo
	}
	if !s.config.Log.Enabled(ctx, level) {
		return
	}
	attributes := []any{"call", c.name, "result", result, "remote", c.remote, "seconds", took.Seconds()}
	if caller != "" {
		attributes = append(attributes, "caller", caller)
	}
	if err != nil {
		attributes = append(attributes, "error", detailOf(err))
	}
	s.config.Log.Log(ctx, level, "call", attributes...)
}
