package rekor_test

import (
	"crypto"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/note"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/rekor"
)

type embeddedLog struct {
	*rekor.Embedded
	t            *testing.T
	dir, keyFile string
	signer       crypto.Signer
}

func newEmbeddedLog(t *testing.T) *embeddedLog {
	l := &embeddedLog{t: t, dir: t.TempDir(), keyFile: filepath.Join(t.TempDir(), "key")}
	var err error
	l.Embedded, err = rekor.OpenEmbedded(l.dir, l.keyFile)
	l.check(err)
	l.signer, err = pki.NewP256()
	l.check(err)
	return l
}

func (l *embeddedLog) check(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *embeddedLog) submission(n int64) rekor.Submission {
	s := rekor.Submission{PayloadType: "text/plain", Payload: fmt.Append(nil, n), Key: l.signer.Public()}
	var err error
	s.Signature, err = l.signer.Sign(nil, pki.NewMessage(s.PayloadType, s.Payload).Digest(crypto.SHA256), crypto.SHA256)
	l.check(err)
	return s
}

// appendAt appends the nth submission, which must be proven at index n.
func (l *embeddedLog) appendAt(n int64) {
	l.t.Helper()
	entry, err := l.Append(l.t.Context(), l.submission(n))
	l.check(err)
	l.check(l.submission(n).Check(entry))
	_, err = l.Log().Prove(entry)
	l.check(err)
	if entry.GetLogIndex() != n {
		l.t.Fatalf("submission %d has index %d", n, entry.GetLogIndex())
	}
}

func TestEmbeddedFindsARepeatInAnyTile(t *testing.T) {
	t.Parallel()
	l := newEmbeddedLog(t)
	for n := range int64(258) {
		l.appendAt(n)
	}
	for _, n := range []int64{0, 255, 256, 257, 258} {
		l.appendAt(n)
	}
	for _, kind := range []string{"0", "entries"} {
		if partials, _ := filepath.Glob(l.path("tile", kind, "*.p")); len(partials) != 1 || filepath.Base(partials[0]) != "001.p" {
			t.Errorf("the partial tiles are %v", partials)
		}
	}
}

// A process was killed before it wrote the checkpoint, and the clock was then set back.
func TestEmbeddedPublishesAnEntryThatHasNoCheckpoint(t *testing.T) {
	l := newEmbeddedLog(t)
	path, tomorrow := filepath.Join(l.dir, "checkpoint"), time.Now().AddDate(0, 0, 1)
	l.appendAt(0)
	before, err := os.ReadFile(path)
	l.check(err)
	l.appendAt(1)
	l.check(os.WriteFile(path, before, 0o600))
	l.check(os.Chtimes(path, tomorrow, tomorrow))
	l.appendAt(1)
	l.appendAt(2)
}

func TestEmbeddedRefusesWhatWouldSpoilIt(t *testing.T) {
	l := newEmbeddedLog(t)
	l.appendAt(0)
	refuses := func(err error, want string) {
		t.Helper()
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	forged := l.submission(1)
	forged.Payload = []byte("other")
	_, err := l.Append(t.Context(), forged)
	refuses(err, "verifying signature")

	l.check(os.RemoveAll(filepath.Join(l.dir, ".state")))
	_, err = l.Append(t.Context(), l.submission(1))
	refuses(err, "lacks its hidden folder .state")

	l.check(os.Remove(l.keyFile))
	_, err = rekor.OpenEmbedded(l.dir, l.keyFile)
	refuses(err, "has lost its key")
}

func (l *embeddedLog) path(names ...string) string {
	return filepath.Join(append([]string{l.dir}, names...)...)
}

// reopen gives l the options, with its own folder and key.
func (l *embeddedLog) reopen(o rekor.EmbeddedOptions) {
	l.t.Helper()
	var err error
	o.Dir = l.dir
	o.Key, err = pki.ReadPrivate(l.keyFile, nil)
	l.check(err)
	l.Embedded, err = rekor.NewEmbedded(o)
	l.check(err)
}

func (l *embeddedLog) backUp() string {
	dir := l.t.TempDir()
	l.copyOver(l.dir, dir)
	return dir
}

// copyOver leaves the files that only the target has.
func (l *embeddedLog) copyOver(from, to string) {
	l.t.Helper()
	for name, data := range l.files(from) {
		l.check(os.MkdirAll(filepath.Dir(filepath.Join(to, name)), 0o755))
		l.check(os.WriteFile(filepath.Join(to, name), []byte(data), 0o644))
	}
}

func (l *embeddedLog) replaceWith(backup string) {
	l.check(os.RemoveAll(l.dir))
	l.copyOver(backup, l.dir)
}

func (l *embeddedLog) files(dir string) map[string]string {
	files := map[string]string{}
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		if data, err := os.ReadFile(path); err == nil && !strings.HasSuffix(path, ".lock") {
			files[strings.TrimPrefix(path, dir)] = string(data)
		}
		return nil
	})
	return files
}

// refuses also checks that the folder stays as it is.
func (l *embeddedLog) refuses(reason string) error {
	l.t.Helper()
	before := l.files(l.dir)
	_, err := l.Append(l.t.Context(), l.submission(99))
	if err == nil || fault.Reason(err) != reason || !maps.Equal(before, l.files(l.dir)) {
		l.t.Fatalf("got %v (%s), want %s and no change", err, fault.Reason(err), reason)
	}
	return err
}

func (l *embeddedLog) flip(name string) {
	data, err := os.ReadFile(l.path(name))
	l.check(err)
	data[len(data)/2] ^= 1
	l.check(os.WriteFile(l.path(name), data, 0o644))
}

// grown returns a log of three entries, and a backup from each size.
func grown(t *testing.T) (l *embeddedLog, backups []string) {
	l = newEmbeddedLog(t)
	l.check(l.Prepare(t.Context()))
	for n := range int64(3) {
		backups = append(backups, l.backUp())
		l.appendAt(n)
	}
	return l, append(backups, l.backUp())
}

func TestEmbeddedDoesNotForkAfterAMishap(t *testing.T) {
	t.Parallel()
	l, backups := grown(t)
	remove := func(name string) func() { return func() { l.check(os.RemoveAll(l.path(name))) } }
	flip := func(name string) func() { return func() { l.flip(name) } }
	l.replaceWith(backups[2])
	l.reopen(rekor.EmbeddedOptions{})
	_, err := l.Append(t.Context(), l.submission(7))
	l.check(err)
	otherHistory := l.backUp()

	for name, c := range map[string]struct {
		mishap func()
		reason string
	}{
		"lost":               {remove(""), "rollback"},
		"empty":              {func() { l.replaceWith(backups[0]) }, "rollback"},
		"old backup":         {func() { l.replaceWith(backups[2]) }, "rollback"},
		"backup copied over": {func() { l.copyOver(backups[1], l.dir) }, "rollback"},
		"other history":      {func() { l.replaceWith(otherHistory) }, "fork"},
		"damaged hashes":     {flip("tile/0/000.p/3"), "bad-tile"},
		"damaged entries":    {flip("tile/entries/000.p/3"), "bad-tile"},
		"lost tiles":         {remove("tile"), "bad-tile"},
		"damaged checkpoint": {flip("checkpoint"), "bad-checkpoint"},
	} {
		// Either record of the log's past is enough by itself.
		for _, o := range []rekor.EmbeddedOptions{
			{MemoryDir: filepath.Dir(l.keyFile)},
			{Published: backups[3]},
		} {
			t.Log(name)
			l.replaceWith(backups[3])
			l.reopen(o)
			c.mishap()
			if err := l.refuses(c.reason); !strings.Contains(err.Error(), "restore the folder") {
				t.Errorf("no way to recover in: %v", err)
			}
		}
		l.reopen(rekor.EmbeddedOptions{})
		if err := l.CheckExtends(t.Context(), "a bundle", []string{"other", l.files(backups[3])["/checkpoint"]}); fault.Reason(err) != c.reason {
			t.Errorf("%s, beside a bundle: got %v, want %s", name, err, c.reason)
		}
	}
	l.replaceWith(backups[3])
	l.appendAt(3)
}

func TestEmbeddedRebuildsItsStateOnlyBesideAPublishedCopy(t *testing.T) {
	t.Parallel()
	l, backups := grown(t)
	for _, c := range []struct {
		mishap func()
		reason string
	}{
		{func() { l.check(os.RemoveAll(l.path(".state"))) }, ""},
		{func() { l.copyOver(filepath.Join(backups[1], ".state"), l.path(".state")) }, "bad-state"},
		{func() { l.flip(".state/treeState") }, "bad-state"},
	} {
		l.replaceWith(backups[3])
		c.mishap()
		l.reopen(rekor.EmbeddedOptions{})
		if err := l.refuses(c.reason); !strings.Contains(err.Error(), "--rekor-read-url") {
			t.Errorf("no way to recover in: %v", err)
		}
		l.reopen(rekor.EmbeddedOptions{Published: backups[3]})
		l.appendAt(3)
	}
}

// With no record of its past, the log still has the tiles that an old backup did not replace.
func TestEmbeddedOverwritesNoTile(t *testing.T) {
	t.Parallel()
	l, backups := grown(t)
	l.reopen(rekor.EmbeddedOptions{})
	l.copyOver(backups[1], l.dir)
	_ = l.refuses("rollback")
	l.copyOver(backups[2], l.dir) // a process that is killed before it writes the state leaves the same
	l.check(os.Truncate(l.path("tile/entries/000.p/3"), 9))
	_ = l.refuses("bad-tile")
	l.copyOver(backups[3], l.dir)
	l.copyOver(backups[2], l.dir)
	l.appendAt(3)
	l.appendAt(2)
}

func TestEmbeddedNeedsItsPublishedCopy(t *testing.T) {
	t.Parallel()
	l, other := newEmbeddedLog(t), newEmbeddedLog(t)
	l.reopen(rekor.EmbeddedOptions{Published: other.dir})
	l.appendAt(0) // a new log has none yet
	l.appendAt(1)
	l.reopen(rekor.EmbeddedOptions{Published: other.dir})
	if err := l.refuses(""); !strings.Contains(err.Error(), "there is no log at") {
		t.Error(err)
	}
	// A copy from before the first entry is as old as any other.
	other.check(other.Prepare(t.Context()))
	other.reopen(rekor.EmbeddedOptions{Published: t.TempDir()})
	if err := other.refuses(""); !strings.Contains(err.Error(), "there is no log at") {
		t.Error(err)
	}
	_ = l.refuses("unknown-log")
}

func TestEmbeddedKeepsItsName(t *testing.T) {
	t.Parallel()
	l := newEmbeddedLog(t)
	l.reopen(rekor.EmbeddedOptions{Origin: "https://pages.example/acme/log/"})
	l.appendAt(0)
	l.reopen(rekor.EmbeddedOptions{})
	l.appendAt(1)
	verifier, err := note.NewVerifier(l.VerifierKey())
	l.check(err)
	opened, err := note.Open([]byte(l.files(l.dir)["/checkpoint"]), note.VerifierList(verifier))
	l.check(err)
	if !strings.HasPrefix(opened.Text, "pages.example/acme/log\n2\n") || l.Log().URL != "https://pages.example/acme/log" {
		t.Errorf("%s has the checkpoint %s", l.Log().URL, opened.Text)
	}
	key, err := pki.ReadPrivate(l.keyFile, nil)
	l.check(err)
	for origin, want := range map[string]string{
		"other.example": "cannot be renamed", "my log": "cannot name", "a+b": "cannot name", "a\nb": "cannot name", "https://": "cannot name", "ftp://a": "cannot name",
	} {
		if _, err := rekor.NewEmbedded(rekor.EmbeddedOptions{Dir: l.dir, Key: key, Origin: origin}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %q", origin, err, want)
		}
	}
}

func TestEmbeddedRecoversAtTheEndOfATile(t *testing.T) {
	t.Parallel()
	l := newEmbeddedLog(t)
	for n := range int64(255) {
		l.appendAt(n)
	}
	before := l.backUp()
	l.appendAt(255)
	after := l.backUp()
	none, err := rekor.ParseWitnesses([]byte("quorum none\n")) // with witnesses, the tree that was found is published first
	l.check(err)
	for _, mishap := range []struct {
		base, other string
		files       []string
	}{
		{before, after, []string{"tile/entries/000"}},               // killed between two tiles
		{after, before, []string{"checkpoint", ".state/treeState"}}, // an upload that ended early
	} {
		l.replaceWith(mishap.base)
		for _, name := range mishap.files {
			l.check(os.WriteFile(l.path(name), []byte(l.files(mishap.other)["/"+name]), 0o644))
		}
		l.reopen(rekor.EmbeddedOptions{Witnesses: none})
		l.check(l.Prepare(t.Context()))
		_, err := l.Append(t.Context(), l.submission(255))
		l.check(err)
		_, err = l.Append(t.Context(), l.submission(256))
		l.check(err)
		l.appendAt(254)
	}
}
