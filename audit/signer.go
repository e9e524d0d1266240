package audit

import (
	"cmp"
	"context"
	"crypto"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/sigstore/intoto"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
)

const saveScanEvery = 2 * time.Second

// SignerOptions say whose entries to look for, and which of them are expected.
type SignerOptions struct {
	// Publishers are names in the trust policy. None means all its publishers.
	Publishers []string
	// Known are the releases, revocations, indexes and statements that the publishers own
	// up to. They are taken on the caller's word.
	Known []Document
	// Rescan starts from the first entry, not from where the last scan stopped.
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
	// Digest is what was signed, such as "sha256:HEX". It is empty for a kind of
	// entry that cannot record a release, such as Rekor v1's rekord.
	Digest string `json:"digest"`
	// Known names the document with that digest, if there is one.
	Known string `json:"known,omitzero"`
	// Impostor is set for a certificate that claims the identity but is from no
	// trusted authority. Anyone can log one, so it is no sign of theft.
	Impostor bool `json:"impostor,omitzero"`
}

// Unexplained reports whether the publisher really signed something that is not known.
func (u Use) Unexplained() bool { return u.Known == "" && !u.Impostor }

var (
	checkSearch    = check{"search", "every entry was examined"}
	checkExplained = check{"explained", "all that the signers logged is known"}
)

// Signer finds the log entries made with the publishers' keys and identities,
// and fails if one signs something that is not known. It resumes each tiled log
// where the last scan stopped, and reports the earlier findings again.
func (a *Auditor) Signer(ctx context.Context, o SignerOptions) (*Report, error) {
	if a.Policy == nil {
		return nil, errNoPolicy
	}
	w, err := newWatchlist(a.Policy, o.Publishers)
	if err != nil {
		return nil, err
	}
	known, err := knownDigests(o.Known)
	if err != nil {
		return nil, err
	}
	s, err := a.beginWithEveryLog(ctx, "signer")
	if err != nil {
		return nil, err
	}
	s.unlock() // a scan may take hours, for which other audits must not wait
	s.report.Uses = []Use{}
	for _, src := range s.sources {
		var offset uint64
		for _, t := range src.trees {
			steps, err := s.auditUses(ctx, &scanner{tree: t, watchlist: w, known: known, options: o, offset: offset})
			if err != nil {
				return nil, err
			}
			s.report.add(t.name(), "", append(t.steps(), steps...)...)
			offset += t.latest.Size
		}
	}
	s.noteUnsearchedLogs()
	if err := s.relock(ctx); err != nil {
		return nil, err
	}
	defer s.unlock()
	return s.finish(ctx)
}

// noteUnsearchedLogs lists the trusted logs that were not read, as any of them would serve a thief.
func (s *session) noteUnsearchedLogs() {
	if slices.ContainsFunc(s.sources, func(src *source) bool { return src.err != nil }) {
		return // it is not known which log that is, and the audit does not pass
	}
	var names []string
	for _, log := range s.trustedLogs() {
		if !slices.ContainsFunc(s.trees(), func(t *tree) bool { return pki.SameKey(t.latest.log.Key, log.Key) }) {
			names = append(names, log.Name())
		}
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		s.report.leaveOut(name, checkSearch.skip("the policy trusts this log too, and it was not named; add it with --rekor-url"))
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

// A scanner searches one tree.
type scanner struct {
	*tree
	*watchlist
	known   map[string]string
	options SignerOptions
	offset  uint64 // of the shard's first leaf
	scan    *scan
}

func (s *session) auditUses(ctx context.Context, sc *scanner) ([]Step, error) {
	if sc.history.err != nil {
		return []Step{checkSearch.skip("the log's history is in doubt"), checkExplained.skip("nothing was searched")}, nil
	}
	sc.scan = &scan{Version: scanVersion}
	var search Step
	if sc.latest.Version() == 1 {
		search = sc.searchIndex(ctx)
	} else {
		path := scanFile(s.StateFile, sc.latest, sc.scope)
		earlier, err := sc.resume(path)
		if err != nil {
			return nil, err
		}
		search = sc.readAll(ctx, earlier, path)
	}
	for i := range sc.scan.Uses { // earlier findings too are judged by what is known today
		sc.explain(&sc.scan.Uses[i])
	}
	s.report.Uses = append(s.report.Uses, sc.scan.Uses...)
	return []Step{search, sc.verdict(search)}, nil
}

// resume loads the last scan, and returns the checkpoint under which it ran.
func (sc *scanner) resume(path string) (*rekor.Checkpoint, error) {
	if sc.options.Rescan {
		return nil, nil
	}
	saved, earlier, err := readScan(path, sc.latest.log)
	if saved != nil {
		sc.scan = saved
	}
	return earlier, err
}

func (sc *scanner) readAll(ctx context.Context, earlier *rekor.Checkpoint, path string) Step {
	if earlier != nil {
		if err := sc.admit(ctx, earlier); err != nil {
			return checkSearch.stop(err)
		}
	}
	from, saved := sc.scan.Next, time.Now()
	sc.scan.Checkpoint = sc.head.Text
	err := sc.find(ctx, func() error {
		if time.Since(saved) < saveScanEvery {
			return nil
		}
		saved = time.Now()
		return sc.scan.write(path)
	})
	if sc.scan.Next > from || sc.options.Rescan {
		err = cmp.Or(err, sc.scan.write(path))
	}
	if from > 0 {
		return checkSearch.outcome(err, "read %s, after %d in earlier scans", printable.Count(sc.scan.Next-from, "new entry"), from)
	}
	return checkSearch.outcome(err, "read %s", printable.Count(sc.scan.Next, "entry"))
}

func (sc *scanner) searchIndex(ctx context.Context) Step {
	if len(sc.patterns) > 0 && len(sc.keys)+len(sc.subjects) == 0 {
		return checkSearch.stop(fmt.Errorf("the index of Rekor v1 cannot be searched for a pattern; list the exact subjects of %s in the trust policy", sc.patterns[0]))
	}
	if err := sc.find(ctx, func() error { return nil }); err != nil {
		return checkSearch.stop(err)
	}
	detail := "Rekor v1 was searched through its index, which proves no completeness: the server may leave out any entry"
	if len(sc.patterns) > 0 {
		detail += "; it cannot be searched for " + strings.Join(sc.patterns, " or ")
	}
	return checkSearch.skip("%s", detail)
}

func (sc *scanner) find(ctx context.Context, afterBatch func() error) error {
	query := rekor.Query{From: sc.scan.Next, Match: sc.matches, Keys: sc.keys, Subjects: sc.subjects}
	return sc.read(func(r rekor.Reader) error {
		return r.Find(ctx, sc.head, query, func(batch []rekor.Leaf, next uint64) error {
			for _, leaf := range batch {
				use, _ := sc.use(leaf.Body)
				use.Origin, use.Index = sc.head.Origin, sc.offset+leaf.Index
				sc.explain(&use)
				sc.scan.add(use)
			}
			if sc.scan.Next = next; sc.options.Progress != nil {
				sc.options.Progress(next, sc.head.Size)
			}
			return afterBatch()
		})
	})
}

func (sc *scanner) explain(use *Use) {
	if !use.Impostor {
		use.Known = sc.known[use.Digest]
	}
}

// verdict fails on what was found, even if the search broke off.
func (sc *scanner) verdict(search Step) Step {
	unexplained, total := sc.scan.UnlistedUnexplained, sc.scan.Unlisted+sc.scan.UnlistedUnexplained+len(sc.scan.Uses)
	for _, use := range sc.scan.Uses {
		if use.Unexplained() {
			unexplained++
		}
	}
	found := printable.Count(total, "entry")
	if total > len(sc.scan.Uses) {
		found += fmt.Sprintf(" (%d are listed; --rescan judges the others again)", len(sc.scan.Uses))
	}
	switch {
	case unexplained > 0:
		return checkExplained.stop(fault.Refuse("unexplained-entry", "the signers have %s in %s, of which %d cannot be matched to a known release, revocation, index or statement; "+
			"name the publisher's repository or the missing bundles with --known, or treat the key as stolen", found, sc.head.Origin, unexplained))
	case search.err != nil:
		return checkExplained.skip("the search did not finish")
	}
	return checkExplained.pass("found %s, and none is unexplained", found)
}

// knownDigests names each document under every digest by which a log may record it.
func knownDigests(documents []Document) (map[string]string, error) {
	known := map[string]string{}
	note := func(name, payloadType string, payload []byte) {
		message := pki.NewMessage(payloadType, payload)
		for _, hash := range []crypto.Hash{crypto.SHA256, crypto.SHA384, crypto.SHA512} {
			known[digestText(hash, message.Digest(hash))] = name
		}
		plain := crypto.SHA256.New()
		plain.Write(payload)
		known[digestText(crypto.SHA256, plain.Sum(nil))] = name
	}
	for _, document := range documents {
		bundles, err := manifest.ParseBundles(document.Data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", document.Name, err)
		}
		for _, b := range bundles {
			name := cmp.Or(document.Name, b.Digest())
			if m, err := manifest.Parse(b.Payload); b.PayloadType == manifest.ReleaseType && err == nil {
				name = cmp.Or(m.Release.String(), name)
				if statement, err := intoto.OfRelease(m); err == nil {
					note("the in-toto statement of "+name, manifest.StatementType, statement)
				}
			} else if r, err := manifest.ParseRevocation(b.Payload); b.PayloadType == manifest.RevocationType && err == nil {
				name = describeRevocation(r)
			} else if x, err := manifest.ParseIndex(b.Payload); b.PayloadType == manifest.IndexType && err == nil {
				name = describeIndex(x)
			}
			note(name, b.PayloadType, b.Payload)
		}
	}
	return known, nil
}

func digestText(hash crypto.Hash, digest []byte) string {
	return fmt.Sprintf("sha%d:%s", 8*hash.Size(), hex.EncodeToString(digest))
}
