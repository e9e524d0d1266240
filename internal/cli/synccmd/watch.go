package synccmd

import (
	"cmp"
	"context"
	"time"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
)

// refillAfter is how long a target goes without an update. A Trustee that restarts may have lost its values.
const refillAfter = 10 * time.Minute

// A watcher prints the news of a sync that keeps running, and keeps its targets current.
type watcher struct {
	*app
	flags *syncFlags
	store *store.Store
	news  site.News

	// The targets hold the store's revision, and are right until a time.
	revision int64
	until    time.Time
}

// watch outlasts repositories that are dead or lie. `rvctl status` tells of those.
func (a *app) watch(ctx context.Context, f *syncFlags) error {
	interval, err := command.IntervalFlag("watch", f.watch)
	if err != nil {
		return err
	}
	return a.WithStore(ctx, &f.store, command.Create, func(s *store.Store) error {
		w := &watcher{app: a, flags: f, store: s, news: site.News{}}
		next := func() (*site.Sync, error) {
			w.update(ctx) // values expire, and others write to the store, also while no repository answers
			err := a.loadPolicy(ctx, f)
			round := f.sync
			round.Store = s
			return &round, err
		}
		site.Watch(ctx, interval, next, func(result site.Synced) {
			w.print(result)
			w.update(ctx)
		})
		return nil
	})
}

func (w *watcher) print(result site.Synced) {
	if !w.news.Has(result) {
		return
	}
	if w.JSON {
		w.PrintJSONLine(toJSON([]site.Synced{result}, false, result.Err))
	} else if !w.Quiet {
		w.Line("%s", printable.Time(time.Now()))
	}
	if w.printSynced(result, false); result.Err != nil {
		w.SayError(result.Err)
	}
}

func (w *watcher) update(ctx context.Context) {
	if !w.flags.targets.Any() {
		return
	}
	revision, err := w.store.Revision(ctx)
	if err == nil && revision == w.revision && time.Now().Before(w.until) {
		return
	}
	live, listErr := w.store.List(ctx, store.Query{All: true})
	if err = cmp.Or(err, listErr); err == nil && len(live) == 0 { // the first sync is still to come
		return
	}
	until := time.Now().Add(refillAfter)
	for _, r := range live {
		if r.State == store.Live && r.LiveUntil().Before(until) {
			until = r.LiveUntil()
		}
	}
	if err == nil {
		err = w.flags.targets.Update(ctx, w.Env, w.flags.store)
	}
	if w.revision, w.until = revision, until; err != nil {
		w.until = time.Time{}
	}
	if w.news.Has(site.Synced{Location: "targets", Err: err}) && err != nil && ctx.Err() == nil {
		w.SayError(err)
	}
}
