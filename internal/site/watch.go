package site

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// Run syncs from every repository, side by side, so that a slow one holds back no other's revocations.
func (s *Sync) Run(ctx context.Context) ([]Synced, error) {
	targets, err := s.Targets()
	results := make([]Synced, len(targets))
	var all sync.WaitGroup
	for i, target := range targets {
		all.Go(func() { results[i] = s.From(ctx, target) })
	}
	all.Wait()
	return results, err
}

// Watch syncs at an interval until ctx ends. It asks next for the sync of each round, so that a change of
// policy takes effect, and tells report of each result. One that has no location is next's own error.
// A repository that has not answered yet sits the round out, and delays no other.
func Watch(ctx context.Context, interval time.Duration, next func() (*Sync, error), report func(Synced)) {
	results, busy := make(chan Synced), map[string]bool{}
	start := func() error {
		s, err := next()
		if err != nil {
			return err
		}
		targets, err := s.Targets()
		for _, target := range targets {
			if !busy[target.String()] {
				busy[target.String()] = true
				go func() { results <- s.From(ctx, target) }()
			}
		}
		return err
	}
	for due := time.After(0); ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-due:
			due = time.After(interval)
			if err := start(); err != nil && ctx.Err() == nil {
				report(Synced{Err: err})
			}
		case result := <-results:
			if delete(busy, result.Location); ctx.Err() == nil {
				report(result)
			}
		}
	}
	for range busy {
		<-results
	}
}

// News tells a watcher's new results from those that only repeat the last.
type News map[string]string

// Has reports whether a result changed the store, or says something else than its location's last one.
func (n News) Has(result Synced) bool {
	summary := sum(fmt.Sprint(result.Err), result.Warnings)
	if r := result.Repository; r != nil {
		summary += fmt.Sprint(r.ID, r.Sequence)
	}
	isNew := n[result.Location] != summary || len(result.Events) > 0
	n[result.Location] = summary
	return isNew
}
