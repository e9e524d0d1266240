package tufroot

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

var tomorrow = time.Now().AddDate(0, 0, 1)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

type fixture struct {
	*testserver.TUFRepository
	client  Repository
	targets map[string][]byte
}

func newFixture(t *testing.T) *fixture {
	t.Helper()
	f := &fixture{TUFRepository: testserver.TUF(t), targets: map[string][]byte{
		trustedRootTarget:   read(t, testserver.Fulcio(t).TrustedRoot),
		signingConfigTarget: read(t, testserver.SigningConfig(t, testserver.Services{Fulcio: "https://ca.test"})),
	}}
	f.client = Repository{Location: f.URL, RootFile: f.Root, StateDir: t.TempDir()}
	f.Publish(t, tomorrow, f.targets)
	return f
}

func (f *fixture) fetch(t *testing.T) *Update {
	t.Helper()
	u, err := Fetch(t.Context(), f.client)
	must(t, err)
	if !bytes.Equal(u.TrustedRoot, f.targets[trustedRootTarget]) || !bytes.Equal(u.SigningConfig, f.targets[signingConfigTarget]) {
		t.Errorf("fetched %s and %s", u.TrustedRoot, u.SigningConfig)
	}
	return u
}

// copyOf returns a mirror of the repository as it is now.
func (f *fixture) copyOf(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(f.Dir)))
	return dir
}

func (f *fixture) edit(t *testing.T, pattern, old, changed string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(f.Dir, pattern))
	must(t, err)
	data := read(t, paths[0])
	if !bytes.Contains(data, []byte(old)) {
		t.Fatalf("%s lacks %s", paths[0], old)
	}
	must(t, os.WriteFile(paths[0], bytes.Replace(data, []byte(old), []byte(changed), 1), 0o600))
}

func TestFetchFollowsTheRepository(t *testing.T) {
	f := newFixture(t)
	f.fetch(t)
	f.fetch(t)

	f.Rotate(t)
	f.targets = map[string][]byte{trustedRootTarget: read(t, testserver.TSA(t).TrustedRoot)}
	f.Publish(t, tomorrow, f.targets)
	if u := f.fetch(t); u.RootVersion != 2 {
		t.Errorf("root version %d, want 2", u.RootVersion)
	}
	for _, prefix := range []string{"", "file://"} {
		f.client.Location = prefix + f.copyOf(t)
		f.fetch(t)
	}
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		reason string
		spoil  func(*testing.T, *fixture)
	}{
		"expired": {"expired", func(t *testing.T, f *fixture) { f.Publish(t, time.Now().Add(-time.Hour), f.targets) }},
		"older mirror": {"rollback", func(t *testing.T, f *fixture) {
			old := f.copyOf(t)
			f.Publish(t, tomorrow, f.targets)
			f.fetch(t)
			f.client.Location = old
		}},
		"key that was rotated out": {"bad-signature", func(t *testing.T, f *fixture) {
			old := f.copyOf(t)
			f.Rotate(t)
			f.Publish(t, tomorrow, f.targets)
			f.fetch(t)
			f.client.Location = old
		}},
		"another repository's root": {"bad-signature", func(t *testing.T, f *fixture) { f.client.RootFile = testserver.TUF(t).Root }},
		"edited timestamp":          {"bad-signature", func(t *testing.T, f *fixture) { f.edit(t, "timestamp.json", `"version":1`, `"version":2`) }},
		"edited targets":            {"bad-signature", func(t *testing.T, f *fixture) { f.edit(t, "1.targets.json", `"length":`, `"length":1`) }},
		"edited trusted root":       {"altered", func(t *testing.T, f *fixture) { f.edit(t, "targets/*root.json", "127.0.0.1", "127.0.0.2") }},
		"longer signing config":     {"altered", func(t *testing.T, f *fixture) { f.edit(t, "targets/*config*", "ca.test", "other.test") }},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			c.spoil(t, f)
			for range 2 { // what the first try saved must not let the second through
				if _, err := Fetch(t.Context(), f.client); fault.Reason(err) != c.reason {
					t.Errorf("got %q (%v), want %q", fault.Reason(err), err, c.reason)
				}
			}
		})
	}
}

func TestFailuresThatAreNoRefusals(t *testing.T) {
	failing := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) }))
	defer failing.Close()
	for words, c := range map[string]struct {
		status int
		spoil  func(*fixture)
	}{
		"502":                         {fault.StatusUnfinished, func(f *fixture) { f.client.Location = failing.URL }},
		"timestamp.json":              {fault.StatusBadInput, func(f *fixture) { f.client.Location += "/elsewhere" }},
		"is no folder":                {fault.StatusBadInput, func(f *fixture) { f.client.Location = "tuf.test" }},
		"is not a TUF root":           {fault.StatusBadInput, func(f *fixture) { f.client.RootFile = filepath.Join(f.Dir, "timestamp.json") }},
		"trusted_root.json not found": {fault.StatusBadInput, func(f *fixture) { f.Publish(t, tomorrow, nil) }},
		"is unusable":                 {fault.StatusBadInput, func(f *fixture) { f.Publish(t, tomorrow, map[string][]byte{trustedRootTarget: []byte("{}")}) }},
	} {
		f := newFixture(t)
		c.spoil(f)
		if _, err := Fetch(t.Context(), f.client); fault.Status(err) != c.status || !strings.Contains(err.Error(), words) {
			t.Errorf("got status %d (%v), want %d with %q", fault.Status(err), err, c.status, words)
		}
	}
}

func TestSaveSparesTheOwnLog(t *testing.T) {
	f, log := newFixture(t), testserver.RekorV2(t)
	u, own := f.fetch(t), read(t, log.TrustedRoot)
	dir := filepath.Dir(log.TrustedRoot)
	if _, err := u.Save(dir, log.KeyFile); err == nil || !strings.Contains(err.Error(), "own log") {
		t.Errorf("got %v, want a refusal to replace the root", err)
	}
	if !bytes.Equal(read(t, log.TrustedRoot), own) {
		t.Error("the root was replaced")
	}

	saved, err := u.Save(dir, filepath.Join(dir, "a home without a log"))
	must(t, err)
	if !bytes.Equal(read(t, saved.TrustedRoot), u.TrustedRoot) || !bytes.Equal(read(t, saved.SigningConfig), u.SigningConfig) {
		t.Error("the saved files differ from the fetched ones")
	}
}
