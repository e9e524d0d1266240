package audit

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"sync"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/rekor"
)

// A session is one audit's view of the logs. It fetches each log's checkpoints
// once, after it has locked the state, so that they are no older than the state.
type session struct {
	*Auditor
	report  *Report
	state   *state
	unlock  func()
	sources []*source
	// ownLogTried is set once OwnLog is among the sources, or was found useless.
	ownLogTried bool
}

// A source is one named log.
type source struct {
	location string
	reader   rekor.Reader
	trees    []*tree
	// err says why there are no trees, and reported that a subject has it already.
	err      error
	reported bool
	// silent is the error of a log that has stopped answering, which is then not waited for again.
	silent error
}

func (a *Auditor) begin(ctx context.Context, report *Report, locations []string) (_ *session, err error) {
	s := &session{Auditor: a, report: report, ownLogTried: a.OwnLog == "" || slices.Contains(locations, a.OwnLog)}
	if s.state, s.unlock, err = lockState(ctx, a.StateFile); err != nil {
		return nil, err
	}
	locations = slices.Compact(slices.Sorted(slices.Values(locations)))
	s.sources = make([]*source, len(locations))
	failures := make([]error, len(locations))
	var all sync.WaitGroup // side by side, so that several dead logs take no longer than one
	for i, location := range locations {
		all.Go(func() { s.sources[i], failures[i] = s.open(ctx, location) })
	}
	all.Wait()
	if err = cmp.Or(failures...); err == nil {
		err = s.refuseTwins()
	}
	if err != nil {
		s.unlock()
		return nil, err
	}
	return s, nil
}

// beginWithEveryLog starts an audit whose subjects are the logs themselves.
func (a *Auditor) beginWithEveryLog(ctx context.Context, audit string) (*session, error) {
	locations := a.Locations
	if len(locations) == 0 {
		if a.OwnLog == "" {
			return nil, errNoLog
		}
		locations = []string{a.OwnLog}
	}
	s, err := a.begin(ctx, a.newReport(audit), locations)
	if err != nil {
		return nil, err
	}
	for _, t := range s.trees() {
		t.reported = true
	}
	return s, nil
}

// open reads a log's checkpoints and checks each against the state. A log that is
// wrong or dead is a finding; the error is for a bad location or a bad state.
func (s *session) open(ctx context.Context, location string) (*source, error) {
	src := &source{location: web.Redact(location)}
	if src.reader, src.err = rekor.OpenReader(ctx, location, s.Trace); fault.Status(src.err) == fault.StatusBadInput {
		return nil, src.err
	} else if src.err != nil {
		return src, nil
	}
	var latest []signed
	for _, text := range src.reader.Checkpoints() {
		c, err := s.openLatest(text)
		if err == nil && slices.ContainsFunc(latest, c.sameTree) {
			err = fault.Refuse("bad-checkpoint", "%s lists the shard %s twice", src.location, c.Origin)
		}
		if src.err = err; err != nil {
			return src, nil
		}
		latest = append(latest, c)
	}
	known, err := s.remembered(latest)
	if err != nil {
		return nil, err
	}
	if src.err = checkOrigins(known, latest...); src.err != nil {
		return src, nil
	}
	for _, c := range latest {
		t := &tree{source: src, latest: c, head: c.Checkpoint, evidenceDir: filepath.Dir(s.StateFile)}
		if i := slices.IndexFunc(known, c.sameTree); i >= 0 {
			t.seen = known[i].Checkpoint
		}
		t.history = t.checkHistory(ctx)
		src.trees = append(src.trees, t)
	}
	if gone, other, found := missingShard(known, latest); found {
		active := src.trees[len(src.trees)-1]
		active.history = checkHistory.stop(active.accuse(rollback(gone.Checkpoint, other.Checkpoint)))
	}
	return src, nil
}

// remembered returns what the state, or else the script's, knows of a log.
func (s *session) remembered(latest []signed) ([]signed, error) {
	known, err := s.recall(s.state.checkpoints(), latest)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.StateFile, err)
	}
	for _, c := range latest {
		if s.ScriptStateDir == "" || slices.ContainsFunc(known, c.sameTree) {
			continue
		}
		path := scriptStateFile(s.ScriptStateDir, c.Origin)
		theirs, err := readState(path)
		if err != nil {
			return nil, err
		}
		more, err := s.recall(theirs.checkpoints(), latest)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		known = append(known, more...)
	}
	return known, nil
}

// refuseTwins rules out two copies of a log, of which the slower would pass for a rollback.
func (s *session) refuseTwins() error {
	trees := s.trees()
	for i, t := range trees {
		for _, other := range trees[:i] {
			if t.latest.sameTree(other.latest) {
				return fmt.Errorf("%s and %s are the same log; name one of them", other.source.location, t.source.location)
			}
		}
	}
	return nil
}

func (s *session) trees() (all []*tree) {
	for _, src := range s.sources {
		all = append(all, src.trees...)
	}
	return all
}

// treeOf returns the live tree that a checkpoint is of. If there is none, it
// returns the error of a log that may have been it, or else nil and nil.
func (s *session) treeOf(ctx context.Context, c signed) (*tree, error) {
	for _, t := range s.trees() {
		if t.latest.sameTree(c) {
			t.reported = true
			return t, nil
		}
	}
	for _, t := range s.trees() {
		if gone, other, found := missingShard([]signed{c}, []signed{t.latest}); found {
			return nil, t.accuse(rollback(gone.Checkpoint, other.Checkpoint))
		}
	}
	for _, src := range s.sources {
		if src.err != nil {
			src.reported = true
			return nil, src.err
		}
	}
	if s.ownLogTried || !s.ownLogIs(ctx, c) {
		return nil, nil
	}
	s.ownLogTried = true
	src, err := s.open(ctx, s.OwnLog)
	if err != nil {
		return nil, err
	}
	s.sources = append(s.sources, src)
	return s.treeOf(ctx, c)
}

// ownLogIs keeps the caller's own log out of an audit that is not about it.
func (s *session) ownLogIs(ctx context.Context, c signed) bool {
	reader, err := rekor.OpenReader(ctx, s.OwnLog, nil)
	return err != nil || rekorapi.Origin(reader.Checkpoints()[0]) == c.Origin
}

// finish completes the report with the logs, and then advances the state.
func (s *session) finish(ctx context.Context) (*Report, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s.describeLogs()
	return s.report, s.advance()
}

func (s *session) describeLogs() {
	for _, src := range s.sources {
		if src.err != nil && !src.reported {
			s.report.add(src.location, "", checkLatest.stop(src.err), checkHistory.skip(noLatest))
		}
		for _, t := range src.trees {
			if t.history.err != nil && !t.reported {
				s.report.add(t.name(), "", t.steps()...)
			}
			s.report.extend(t.name(), s.checkIsCurrent(t)...)
			s.report.Trees = append(s.report.Trees, t.describe())
			s.report.Evidence = append(s.report.Evidence, t.evidence...)
		}
	}
}

const noLatest = "there is no trusted latest checkpoint"

// advance saves the head of each tree on which every check has passed.
func (s *session) advance() error {
	for _, t := range s.trees() {
		if !t.failed {
			s.state.advance(t.seen, t.head, t.packed, t.lag)
		}
	}
	return s.state.write(s.StateFile)
}
