package site

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// Imported is what an import did.
type Imported struct {
	Events      []store.Event
	Checkpoints []Checkpoint
}

// A Checkpoint is the size of a log that a pack has shown.
type Checkpoint struct {
	Origin string `json:"origin"`
	Size   uint64 `json:"size"`
}

// holdBack leaves an error for [Import.Commit] to return, if there are revocations that it must not stop.
func (im *Import) holdBack(err error) error {
	if len(im.revocations) == 0 {
		return err
	}
	im.failure = cmp.Or(im.failure, err)
	return nil
}

// Commit applies the store's rules to what was added, and stores all of it or none. The exception is
// a revocation from a repository or a pack, which nothing holds back. So there may be events even with an error.
func (im *Import) Commit(ctx context.Context, s *store.Store) (result Imported, err error) {
	problems, err := im.unpackAll(ctx, s)
	failure := cmp.Or(im.failure, err)
	if failure == nil {
		result.Events, failure = im.store(ctx, s, slices.Concat(im.revocations, im.changes), im.Store)
	}
	if failure == nil {
		im.addPacksTo(&result)
		if len(im.packs) > 0 {
			err = im.checkLeftOver(ctx, s, result.Events, problems)
		}
		err = cmp.Or(conflictIn(result.Events), err)
	} else if ctx.Err() == nil {
		im.changes = nil
		result.Events, err = im.salvage(ctx, s)
		failure = fault.Worst(err, failure)
	}
	if im.Warn != nil && (failure == nil || len(result.Events) > 0) {
		im.warnOfOutcome(ctx, s, result.Events)
	}
	failure = cmp.Or(failure, err)
	noted := maps.Clone(im.lacked)
	for _, location := range slices.Sorted(maps.Keys(problems)) {
		noted[location], err = cmp.Or(failure, problems[location]), fault.Worst(err, problems[location])
	}
	for location, problem := range noted {
		if !im.Store.DryRun {
			err = cmp.Or(err, s.NoteAttempt(ctx, location, problem == nil, textOf(problem)))
		}
	}
	return result, cmp.Or(failure, err)
}

// conflictIn refuses a listed release that was skipped for other content under its version.
func conflictIn(events []store.Event) error {
	if i := slices.IndexFunc(events, func(e store.Event) bool { return e.Reason == "conflict" }); i >= 0 {
		return fault.Refuse("conflict", "the rest was taken, but not %s: %s", events[i].Evidence.Release(), events[i].Cause)
	}
	return nil
}

func textOf(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// unpackAll returns what is wrong, if anything, at each source that the packs stand for.
func (im *Import) unpackAll(ctx context.Context, s *store.Store) (map[string]error, error) {
	if len(im.packs) == 0 || im.failure != nil {
		return nil, nil
	}
	sources, err := s.Sources(ctx)
	problems := map[string]error{}
	im.lacked = map[string]error{}
	for i := 0; i < len(im.packs) && err == nil; i++ {
		var more map[string]error
		more, err = im.unpack(im.packs[i], sources)
		for location, problem := range more {
			problems[location] = input.FileError(im.packs[i].label, problem)
		}
		err = input.FileError(im.packs[i].label, err)
	}
	return problems, err
}

// store leaves out the events of revocations that were only come across, and that the store had.
func (im *Import) store(ctx context.Context, s *store.Store, changes []store.Change, o store.ImportOptions) ([]store.Event, error) {
	if len(changes)+len(o.Visits)+len(o.Packs) == 0 {
		return nil, nil
	}
	events, err := s.Import(ctx, changes, o)
	asked := map[string]bool{}
	for _, change := range im.changes {
		asked[change.Selection.Source().Digest()] = !change.Listed || len(im.packs) > 0
	}
	for _, payload := range im.shown {
		asked[payload] = true
	}
	return slices.DeleteFunc(events, func(e store.Event) bool {
		return e.Action == store.Unchanged && !asked[cmp.Or(e.Record.Evidence, e.Evidence).Payload]
	}), err
}

// salvage stores the revocations of an import that has failed, and its indexes unless they are
// themselves refused. Those then keep the store from going back, and make nothing fresh.
func (im *Import) salvage(ctx context.Context, s *store.Store) ([]store.Event, error) {
	o := store.ImportOptions{DryRun: im.Store.DryRun}
	for _, visit := range im.Store.Visits {
		if visit.Complete, visit.Superseding, visit.Notes = false, nil, im.notesOnFailure; visit.Location != PackLocation {
			o.Visits = append(o.Visits, visit)
		}
	}
	events, refusal := im.store(ctx, s, im.revocations, o)
	if refusal == nil || verify.Retryable(refusal) || len(o.Visits) == 0 {
		return events, refusal
	}
	o.Visits = slices.DeleteFunc(o.Visits, func(store.Visit) bool { return len(im.packs) > 0 })
	for i := range o.Visits {
		o.Visits[i].Index = nil
	}
	events, err := im.store(ctx, s, im.revocations, o)
	return events, cmp.Or(err, refusal)
}

// addPacksTo adds the releases that never reached the store, and lists the checkpoints.
func (im *Import) addPacksTo(result *Imported) {
	for _, pack := range im.packs {
		for _, release := range pack.Expired {
			result.Events = append(result.Events, store.Event{
				Time: time.Now().UTC(), Action: store.Skipped, Cause: "the release expired at " + printable.Time(release.Expires),
				Evidence: &store.Evidence{ReleaseID: release.ID, Version: release.Version, Payload: release.Digest},
			})
		}
		for _, c := range pack.Checkpoints() {
			result.Checkpoints = append(result.Checkpoints, Checkpoint{c.Origin, c.Size})
		}
	}
}
