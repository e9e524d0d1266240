package server

import (
	"context"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// trustPolicy returns the policy in force, which is nil if there is none.
func (s *Server) trustPolicy(ctx context.Context, st *store.Store) (*verify.Policy, error) {
	switch pin, err := st.Pinned(ctx); {
	case err != nil:
		return nil, err
	case pin != nil:
		return pin.Policy, nil
	}
	return s.config.Trust()
}

// sync follows the policy's repositories until ctx ends, and logs what is new.
func (s *Server) sync(ctx context.Context) {
	next := func() (*site.Sync, error) {
		snapshot, err := s.follower.Current(ctx)
		if err != nil {
			return nil, err
		}
		policy, err := s.trustPolicy(ctx, snapshot.Store)
		return &site.Sync{Store: snapshot.Store, Policy: policy, Only: s.config.Only}, err
	}
	news, log := site.News{}, s.config.Log
	site.Watch(ctx, s.config.SyncInterval, next, func(result site.Synced) {
		if !news.Has(result) {
			return
		}
		for _, warning := range result.Warnings {
			log.Warn(warning, "source", result.Location)
		}
		count := map[store.Action]int{}
		for _, event := range result.Events {
			count[event.Action]++
		}
		if result.Err != nil {
			log.Error("the sync failed", "source", result.Location, "changes", count, "reason", fault.Reason(result.Err), "error", detailOf(result.Err))
		} else {
			log.Info("synced", "source", result.Location, "changes", count, "index", site.IndexOf(result.Repository))
		}
	})
}
