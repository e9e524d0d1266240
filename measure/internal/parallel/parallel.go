// Package parallel spreads jobs over all cores and hands back their results in order.
package parallel

import (
	"context"
	"iter"
	"runtime"
	"sync"
)

const (
	minWorkers = 8  // so that some can hash while others wait for the disk
	maxWorkers = 64 // each holds buffers, and no memory bus feeds more
	// backlog is how many results for each worker may wait for an earlier job.
	backlog = 4
)

// Workers is how many jobs are under way at once. GOMAXPROCS still bounds how many of them compute.
func Workers() int { return min(max(runtime.GOMAXPROCS(0), minWorkers), maxWorkers) }

// Ordered runs the jobs and passes each result to collect, in the order of the jobs and on the
// calling goroutine. Each worker gets its own function from newWorker, which can therefore own
// buffers. Ordered returns the error of the earliest job that failed, once all workers have stopped.
func Ordered[J, R any](ctx context.Context, jobs iter.Seq[J], newWorker func() func(context.Context, J) (R, error), collect func(J, R) error) error {
	type task struct {
		job    J
		result R
		err    error
		done   chan struct{}
	}
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	todo := make(chan *task, backlog*Workers())
	defer func() {
		cancel()
		close(todo)
		workers.Wait()
	}()

	for range Workers() {
		workers.Go(func() {
			work := newWorker()
			for t := range todo {
				if t.err = ctx.Err(); t.err == nil {
					t.result, t.err = work(ctx, t.job)
				}
				close(t.done)
			}
		})
	}

	started := make(chan *task, cap(todo))
	collectOldest := func() error {
		t := <-started
		if <-t.done; t.err != nil {
			return t.err
		}
		return collect(t.job, t.result)
	}
	for job := range jobs {
		if len(started) == cap(started) {
			if err := collectOldest(); err != nil {
				return err
			}
		}
		t := &task{job: job, done: make(chan struct{})}
		started <- t
		todo <- t
	}
	for len(started) > 0 {
		if err := collectOldest(); err != nil {
			return err
		}
	}
	return nil
}

// A Range is the indexes from Start up to, but without, End.
type Range[N int | int64] struct{ Start, End N }

// Ranges cuts the indexes below n into jobs of at most size.
func Ranges[N int | int64](n, size N) iter.Seq[Range[N]] {
	return func(yield func(Range[N]) bool) {
		for start := N(0); start < n; start += size {
			if !yield(Range[N]{start, min(start+size, n)}) {
				return
			}
		}
	}
}

// Each runs a worker on every index below n, size indexes to a job. It is Ordered without results.
func Each(ctx context.Context, n, size int, newWorker func() func(context.Context, int) error) error {
	return Ordered(ctx, Ranges(n, size), func() func(context.Context, Range[int]) (struct{}, error) {
		work := newWorker()
		return func(ctx context.Context, r Range[int]) (_ struct{}, err error) {
			for i := r.Start; i < r.End && err == nil; i++ {
				err = work(ctx, i)
			}
			return struct{}{}, err
		}
	}, func(Range[int], struct{}) error { return nil })
}
