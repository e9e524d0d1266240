// Package follower keeps a snapshot of a store within a second of it. Every API reads from that snapshot.
package follower

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/store"
)

const (
	// maxLag is how long after a commit an answer may still come from before it.
	maxLag = time.Second
	// minService is how long a snapshot serves however long it took to read. Without
	// it, a large store under constant writes would be read for ever and never served.
	minService = maxLag / 2
	// PollInterval is how often the store is asked for its revision.
	PollInterval = 100 * time.Millisecond
	// A SQLite file that has not told its revision after lockSuspected is locked by a writer.
	lockSuspected = 250 * time.Millisecond
	// A database server that has not told it after pollTimeout is gone.
	pollTimeout = 3 * time.Second
	loadTimeout = 5 * time.Minute
)

// ErrStoreDown does not give the cause, as its readers need no credentials.
var ErrStoreDown = fault.Refuse(api.StoreUnavailable, "the store cannot be read, so nothing is served from it; see the server's log")

// A Follower keeps a snapshot of a store up to date. It alone reads the store for
// queries, so that no number of them can hold up a writer.
type Follower struct {
	location string
	options  store.Options
	version  trustee.Version
	log      *slog.Logger

	state atomic.Pointer[State]
	poke  chan struct{}
	stop  context.CancelFunc
	done  chan struct{}

	// Only the polling goroutine uses these.
	store *store.Store
	file  fs.FileInfo // of a SQLite store
}

// A State is what the follower last learned. It is replaced, never changed.
type State struct {
	Snapshot *Snapshot
	// asOf is a time up to which the snapshot has every commit.
	asOf time.Time
	// until is when the snapshot is too old to answer from.
	until time.Time
	// Locked says that a writer has SQLite's lock. Until it lets go, nothing is
	// committed, so the snapshot does not age.
	Locked bool
	Err    error

	replaced chan struct{}
}

// Start opens the store and reads it. The caller closes the follower.
func Start(ctx context.Context, location string, options store.Options, version trustee.Version, log *slog.Logger) (*Follower, error) {
	f := &Follower{location: location, options: options, version: version, log: log, poke: make(chan struct{}, 1), done: make(chan struct{})}
	f.publish(State{})
	if err := f.open(ctx); err != nil {
		return nil, err
	}
	if err := f.poll(ctx); err != nil {
		return nil, errors.Join(err, f.store.Close())
	}
	ctx, f.stop = context.WithCancel(context.WithoutCancel(ctx))
	go f.run(ctx)
	return f, nil
}

// State returns what the follower last learned, however old that is.
func (f *Follower) State() *State { return f.state.Load() }

// Close stops following, and releases the store.
func (f *Follower) Close() error {
	f.stop()
	<-f.done
	return f.store.Close()
}

// Current returns a snapshot that is not too old, and waits for one if it must.
func (f *Follower) Current(ctx context.Context) (*Snapshot, error) {
	now := time.Now()
	return f.await(ctx, func(s *State) bool { return now.Before(s.until) || s.Locked })
}

// Latest is Current without the lag: the snapshot has all that was committed before the call.
// It waits out a writer's lock, since another may have committed between the last poll and that lock.
func (f *Follower) Latest(ctx context.Context) (*Snapshot, error) {
	now := time.Now()
	return f.await(ctx, func(s *State) bool { return !s.asOf.Before(now) })
}

// CatchUp lets a caller read what it has just written. If it gives up, reads fail or wait.
func (f *Follower) CatchUp(ctx context.Context) { _, _ = f.Latest(ctx) }

// Write runs work on the store, and returns once this server's reads see what it did.
func (f *Follower) Write(ctx context.Context, work func(*store.Store) error) error {
	snapshot, err := f.Current(ctx)
	if err != nil {
		return err
	}
	defer f.CatchUp(ctx) // also after an error, which holds back no revocation
	return work(snapshot.Store)
}

func (f *Follower) await(ctx context.Context, serves func(*State) bool) (*Snapshot, error) {
	for {
		s := f.state.Load()
		switch {
		case s.Err != nil:
			return nil, ErrStoreDown
		case serves(s):
			return s.Snapshot, nil
		}
		select {
		case f.poke <- struct{}{}:
		default:
		}
		select {
		case <-s.replaced:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (f *Follower) publish(s State) {
	s.replaced = make(chan struct{})
	if old := f.state.Swap(&s); old != nil {
		close(old.replaced)
	}
}

func (f *Follower) run(ctx context.Context) {
	defer close(f.done)
	ticker := time.NewTicker(PollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-f.poke:
		case <-ctx.Done():
			return
		}
		wasDown := f.state.Load().Err != nil
		switch err := f.poll(ctx); {
		case ctx.Err() != nil:
			return
		case err != nil:
			// The snapshot goes too: the store may come back as a backup with the same revision.
			if f.publish(State{Err: err}); !wasDown {
				f.log.Error("the store cannot be read; calls fail until it can", "error", err.Error())
			}
		case wasDown:
			f.log.Info("the store can be read again")
		}
	}
}

// poll asks for the store's revision, and reads the store again if that has changed.
func (f *Follower) poll(ctx context.Context) error {
	last, start := *f.state.Load(), time.Now()
	if err := f.reopenIfReplaced(ctx); err != nil {
		return err
	}
	revision, err := f.revision(ctx, last)
	if err != nil {
		return err
	}
	next, lasts := last.Snapshot, maxLag
	if next == nil || next.Revision != revision || next.Store != f.store {
		f.publish(last) // no longer locked, and ageing
		ctx, cancel := context.WithTimeout(ctx, loadTimeout)
		defer cancel()
		if next, err = load(ctx, f.store, revision, f.version, last.Snapshot); err != nil {
			return err
		}
		lasts = max(maxLag, time.Since(start)+minService)
		f.log.Info("read the store", "revision", revision, "values", len(next.Values), "seconds", time.Since(start).Seconds())
	}
	f.publish(State{Snapshot: next, asOf: start, until: start.Add(lasts)})
	return nil
}

func (f *Follower) revision(ctx context.Context, last State) (revision int64, err error) {
	if f.file == nil {
		ctx, cancel := context.WithTimeout(ctx, pollTimeout)
		defer cancel()
		return f.store.Revision(ctx)
	}
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		revision, err = f.store.Revision(ctx)
	}()
	select {
	case <-answered:
	case <-time.After(lockSuspected):
		last.Locked = last.Snapshot != nil && last.Snapshot.Store == f.store
		f.publish(last)
		<-answered
	}
	return revision, err
}

// reopenIfReplaced notices a SQLite file that was deleted or renamed over, which
// open connections would go on reading for ever.
func (f *Follower) reopenIfReplaced(ctx context.Context) error {
	if f.file == nil {
		return nil
	}
	now, err := os.Stat(f.location)
	if err != nil || os.SameFile(now, f.file) {
		return err
	}
	old := f.store
	if err := f.open(ctx); err != nil {
		return err
	}
	return old.Close()
}

func (f *Follower) open(ctx context.Context) error {
	var file fs.FileInfo
	isFile := !strings.Contains(f.location, "://")
	if isFile {
		file, _ = os.Stat(f.location) // first, so that a swap while it is opened is noticed
	}
	opened, err := store.Open(ctx, f.location, f.options)
	if err != nil {
		return err
	}
	if isFile && file == nil {
		if file, err = os.Stat(f.location); err != nil {
			return errors.Join(err, opened.Close())
		}
	}
	f.store, f.file = opened, file
	return nil
}
