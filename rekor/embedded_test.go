package rekor_test

import (
	"crypto"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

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
