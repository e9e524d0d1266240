package server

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
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/store"
)

const (
	// maxLag is how long after a commit an answer may still come from before it.
	maxLag = time.Second
	// minService is how long a snapshot serves however long it took to read. Without
	// it, a large store under constant writes would be read for ever and never served.
	minService   = maxLag / 2
	pollInterval = 100 * time.Millisecond
	// A SQLite file that has not told its revision after lockSuspected is locked by a writer.
	lockSuspected = 250 * time.Millisecond
	// A database server that has not told it after pollTimeout is gone.
	pollTimeout = 3 * time.Second
	loadTimeout = 5 * time.Minute
)

// errStoreDown does not give the cause, as its readers need no credentials.
var errStoreDown = fault.Refuse(storeUnavailable, "the store cannot be read, so nothing is served from it; see the server's log")

// A follower keeps a snapshot of a store up to date. It alone reads the store for
// queries, so that no number of them can hold up a writer.
type follower struct {
	location string
	version  trustee.Version
	log      *slog.Logger

	state atomic.Pointer[state]
	poke  chan struct{}
	stop  context.CancelFunc
	done  chan struct{}

	// Only the polling goroutine uses these.
	store *store.Store
	file  fs.FileInfo // of a SQLite store
}

// A state is what the follower last learned. It is replaced, never changed.
type state struct {
	snapshot *snapshot
	// asOf is a time up to which the snapshot has every commit.
	asOf time.Time
	// until is when the snapshot is too old to answer from.
	until time.Time
	// locked says that a writer has SQLite's lock. Until it lets go, nothing is
	// committed, so the snapshot does not age.
	locked bool
	err    error

	replaced chan struct{}
}

func follow(ctx context.Context, location string, version trustee.Version, log *slog.Logger) (*follower, error) {
	f := &follower{location: location, version: version, log: log, poke: make(chan struct{}, 1), done: make(chan struct{})}
	f.publish(state{})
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

func (f *follower) close() error {
	f.stop()
	<-f.done
	return f.store.Close()
}

// current returns a snapshot that is not too old, and waits for one if it must.
func (f *follower) current(ctx context.Context) (*snapshot, error) {
	now := time.Now()
	return f.await(ctx, func(s *state) bool { return now.Before(s.until) || s.locked })
}

// catchUp lets a caller read what it has just written. If it gives up, reads fail or wait.
func (f *follower) catchUp(ctx context.Context) {
	now := time.Now()
	_, _ = f.await(ctx, func(s *state) bool { return !s.asOf.Before(now) })
}

func (f *follower) await(ctx context.Context, serves func(*state) bool) (*snapshot, error) {
	for {
		s := f.state.Load()
		switch {
		case s.err != nil:
			return nil, errStoreDown
		case serves(s):
			return s.snapshot, nil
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

func (f *follower) publish(s state) {
	s.replaced = make(chan struct{})
	if old := f.state.Swap(&s); old != nil {
		close(old.replaced)
	}
}

func (f *follower) run(ctx context.Context) {
	defer close(f.done)
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-f.poke:
		case <-ctx.Done():
			return
		}
		wasDown := f.state.Load().err != nil
		switch err := f.poll(ctx); {
		case ctx.Err() != nil:
			return
		case err != nil:
			// The snapshot goes too: the store may come back as a backup with the same revision.
			if f.publish(state{err: err}); !wasDown {
				f.log.Error("the store cannot be read; calls fail until it can", "error", err.Error())
			}
		case wasDown:
			f.log.Info("the store can be read again")
		}
	}
}

// poll asks for the store's revision, and reads the store again if that has changed.
func (f *follower) poll(ctx context.Context) error {
	last, start := *f.state.Load(), time.Now()
	if err := f.reopenIfReplaced(ctx); err != nil {
		return err
	}
	revision, err := f.revision(ctx, last)
	if err != nil {
		return err
	}
	next, lasts := last.snapshot, maxLag
	if next == nil || next.revision != revision || next.store != f.store {
		f.publish(last) // no longer locked, and ageing
		ctx, cancel := context.WithTimeout(ctx, loadTimeout)
		defer cancel()
		if next, err = load(ctx, f.store, revision, f.version, last.snapshot); err != nil {
			return err
		}
		lasts = max(maxLag, time.Since(start)+minService)
		f.log.Info("read the store", "revision", revision, "values", len(next.values), "seconds", time.Since(start).Seconds())
	}
	f.publish(state{snapshot: next, asOf: start, until: start.Add(lasts)})
	return nil
}

func (f *follower) revision(ctx context.Context, last state) (revision int64, err error) {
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
		last.locked = last.snapshot != nil && last.snapshot.store == f.store
		f.publish(last)
		<-answered
	}
	return revision, err
}

// reopenIfReplaced notices a SQLite file that was deleted or renamed over, which
// open connections would go on reading for ever.
func (f *follower) reopenIfReplaced(ctx context.Context) error {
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

func (f *follower) open(ctx context.Context) error {
	var file fs.FileInfo
	isFile := !strings.Contains(f.location, "://")
	if isFile {
		file, _ = os.Stat(f.location) // first, so that a swap while it is opened is noticed
	}
	opened, err := store.Open(ctx, f.location, store.Options{})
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
