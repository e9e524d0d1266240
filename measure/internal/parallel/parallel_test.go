package parallel

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
)

func naturals(yield func(int) bool) {
	for n := 0; yield(n); {
		n++
	}
}

func workerOf(work func(context.Context, int) (int, error)) func() func(context.Context, int) (int, error) {
	return func() func(context.Context, int) (int, error) { return work }
}

// Even on one core, a job that waits does not hold up the next.
func TestResultsComeInOrder(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	secondIsDone := make(chan struct{})
	var got []int
	err := Ordered(t.Context(), slices.Values([]int{0, 1, 2, 3}), workerOf(func(_ context.Context, n int) (int, error) {
		switch n {
		case 0:
			<-secondIsDone
		case 1:
			close(secondIsDone)
		}
		return n * n, nil
	}), func(_, square int) error {
		got = append(got, square)
		return nil
	})
	if want := []int{0, 1, 4, 9}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
}

func TestEarliestErrorEndsEndlessWork(t *testing.T) {
	var started atomic.Int64
	err := Ordered(t.Context(), naturals, workerOf(func(_ context.Context, n int) (int, error) {
		if started.Add(1); n >= 100 {
			return 0, fmt.Errorf("job %d", n)
		}
		return n, nil
	}), func(_, _ int) error { return nil })
	if err == nil || err.Error() != "job 100" {
		t.Errorf("got %v", err)
	}
	if n := started.Load(); n > int64(101+backlog*Workers()) {
		t.Errorf("%d jobs ran, beyond the backlog", n)
	}
}

func TestCancellingEndsEndlessWork(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	err := Ordered(ctx, naturals, workerOf(func(context.Context, int) (int, error) { return 0, nil }), func(_, _ int) error {
		cancel()
		return nil
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
