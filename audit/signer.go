package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/rekor"
)

// SignerOptions say whose entries to look for, and which of them are expected.
type SignerOptions struct {
	// Publishers are names in the trust policy. None means all its publishers.
	Publishers []string
	// Known are the releases, revocations, indexes and statements that the publishers own
	// up to, and the Sigstore bundles of other files that they signed. They are taken
	// on the caller's word. The logs must agree with the checkpoints in them.
	Known []Document
	// From, if set, is the index of the first entry to read, in the one log that is
	// named. FromNow is the end of each log, in a state file's first scan, which therefore reads
	// nothing and is [Incomplete]. Later audits with the same state file keep the start, and without Rescan it only moves back.
	From    *uint64
	FromNow bool
	// Rescan forgets the last scan and its start.
	Rescan bool
	// Progress, if set, is told how many of a log's entries have been read.
	Progress func(done, total uint64)
}

// A Use is a log entry that was made with a publisher's key or identity.
type Use struct {
	Origin string `json:"origin"`
	// Index counts across the shards of Rekor v1, as the server does.
	Index  uint64 `json:"index"`
	Signer string `json:"signer"`
	Kind   string `json:"kind"`
	// Digest is what the log records, such as "sha256:HEX". It is empty for a kind of
	// entry that cannot record a release, such as Rekor v1's rekord.
	Digest string `json:"digest"`
	// DigestOf is "payload", or "signed bytes": a file, or an envelope's payload with its type.
	DigestOf string `json:"digestOf,omitzero"`
	// Known names the document with that digest, if there is one.
	Known string `json:"known,omitzero"`
	// Payload is that document's manifest.Bundle.Digest, unless it is a plain file.
	Payload string `json:"payload,omitzero"`
	// Impostor is set for a certificate that claims the identity but is from no
	// trusted authority. Anyone can log one, so it is no sign of theft.
	Impostor bool `json:"impostor,omitzero"`
}

// Unexplained reports whether the publisher really signed something that is not known.
func (u Use) Unexplained() bool { return u.Known == "" && !u.Impostor }

const kindHashed = "hashedrekord"

func digestOf(u Use) string {
	switch {
	case u.Digest == "":
		return ""
	case u.Kind == kindHashed:
		return "signed bytes"
	}
	return "payload"
}

// Signer finds the log entries made with the publishers' keys and identities,
// and fails if one signs something that is not known. It resumes each log where
// the last scan stopped, and reports the earlier findings again. It is
// [Incomplete] unless it has read every log that those publishers may use.
func (a *Auditor) Signer(ctx context.Context, o SignerOptions) (*Report, error) {
	switch {
	case a.Policy == nil:
		return nil, errNoPolicy
	case o.From != nil && o.FromNow:
		return nil, errors.New("a scan starts at an index or now, not at both")
	case o.From != nil && len(slices.Compact(slices.Clone(a.Locations))) > 1:
		return nil, errors.New("--from INDEX is a place in one log; run the audit once with each --rekor-url and its index, which is then remembered, or use `--from now`")
	}
	w, err := newWatchlist(a.Policy, o.Publishers)
	if err != nil {
		return nil, err
	}
	known, err := readKnown(o.Known, a.trustedLogs(), a.Policy.Publishers())
	if err != nil {
		return nil, err
	}
	s, err := a.beginWithEveryLog(ctx, "signer")
	if err != nil {
		return nil, err
	}
	scanners, err := s.scanners(ctx, w, known, o)
	s.unlock() // a scan may take hours, for which other audits must not wait
	if err != nil {
		return nil, err
	}
	s.report.Uses, s.report.watched = []Use{}, w.names
	for _, sc := range scanners {
		steps, uses := sc.run(ctx)
		s.report.add(sc.name(), "", append(sc.steps(), steps...)...)
		if s.report.Uses, sc.reported = append(s.report.Uses, uses...), true; sc.from > 0 {
			s.report.Unchecked = []string{"earlier-entries"}
		}
	}
	s.noteUnreadLogs(w)
	if err := s.relock(ctx); err != nil {
		return nil, err
	}
	defer s.unlock()
	return s.finish(ctx)
}

// scanners runs under the lock, so that no saved scan is newer than the checkpoints that were fetched.
func (s *session) scanners(ctx context.Context, w *watchlist, known *knowledge, o SignerOptions) (all []*scanner, err error) {
	named := len(s.sources)
	// A log that joins the audit later may hold what was signed since that "now".
	if o.FromNow && !o.Rescan && hasStarts(s.StateFile) {
		o.FromNow = false
	}
	if err := s.addOwnLog(ctx, s.unread(w.logs)); err != nil {
		return nil, err
	}
	for n, src := range s.sources {
		if n == named {
			o.From = nil // the index is one of the log that was named
		}
		scans := make([]*scan, len(src.trees))
		if src.err == nil && !slices.ContainsFunc(src.trees, func(t *tree) bool { return t.history.err != nil }) {
			if scans, err = s.planScans(src, o, w.scope); err != nil {
				return nil, err
			}
		}
		var offset uint64
		for i, t := range src.trees {
			t.concerns(w.publishers...)
			all = append(all, &scanner{tree: t, watchlist: w, known: known, progress: o.Progress, offset: offset, scan: scans[i], startsNow: o.FromNow})
			offset += t.latest.Size
		}
	}
	return all, nil
}

// addOwnLog makes the caller's own log a source, if it is one of wanted.
func (s *session) addOwnLog(ctx context.Context, wanted []*rekor.Log) error {
	if s.ownLogTried {
		return nil
	}
	reader, err := rekor.OpenReader(ctx, s.OwnLog, nil)
	if err != nil || !slices.ContainsFunc(wanted, func(log *rekor.Log) bool { return signs(log, reader.Checkpoints()[0]) }) {
		return nil // if it is wanted all the same, it is reported as not read
	}
	src, err := s.open(ctx, s.OwnLog)
	if err == nil {
		s.sources, s.ownLogTried = append(s.sources, src), true
	}
	return err
}

func signs(log *rekor.Log, checkpoint string) bool {
	_, err := log.OpenCheckpoint(checkpoint)
	return err == nil
}

// unread does not go by the key alone, which the shards of a tiled log may share.
func (s *session) unread(logs []*rekor.Log) []*rekor.Log {
	return slices.DeleteFunc(slices.Clone(logs), func(log *rekor.Log) bool {
		return slices.ContainsFunc(s.trees(), func(t *tree) bool { return signs(log, t.latest.Text) })
	})
}

// noteUnreadLogs keeps the audit from passing, as any log of the publishers would serve a thief.
func (s *session) noteUnreadLogs(w *watchlist) {
	if slices.ContainsFunc(s.sources, func(src *source) bool { return src.err != nil }) {
		return // it is not known which log that is, and the audit does not pass
	}
	var names []string
	for _, log := range s.unread(w.logs) {
		names = append(names, log.Name())
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		s.report.add(name, "", checkSearch.stop(fmt.Errorf("the policy accepts these signers' entries in %s too, and that log was not read; name it with --rekor-url, "+
			"or narrow the audit with --publisher to publishers whose trustedRoots in the policy leave it out", name)))
	}
}

// relock reads the state again, and leaves alone each tree that another audit has advanced meanwhile.
func (s *session) relock(ctx context.Context) (err error) {
	before := s.state
	if s.state, s.unlock, err = lockState(ctx, s.StateFile); err != nil {
		return err
	}
	for _, t := range s.trees() {
		t.failed = t.failed || slices.ContainsFunc(s.state.records, func(r record) bool {
			return r.Origin == t.head.Origin && !slices.Contains(before.checkpoints(), r.Checkpoint)
		})
	}
	return nil
}
