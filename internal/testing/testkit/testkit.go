// Package testkit finds what tests need from outside the repository. What is
// missing skips the test, except in CI, where it fails the test. It also has
// the little that the other test helpers share.
package testkit

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Check fails the test at an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must is for calls that only a mistake in the test can fail, such as encoding or signing.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Missing skips the test for the given reason, or fails it in CI.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// Tool returns the path of an installed program.
func Tool(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name, "/usr/lib/systemd/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, "%s is not installed; .ci/run lists the Debian packages that tests use", name)
	return ""
}

// Data returns the path of a file among other projects' samples, which are
// kept outside the repository, in $RVCTL_TEST_DATA.
func Data(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("RVCTL_TEST_DATA")
	if dir == "" {
		dir = filepath.Join("..", "shared", "data")
	}
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(Root(), dir)
	}
	path := filepath.Join(dir, filepath.FromSlash(name))
	if _, err := os.Stat(path); err != nil {
		Missing(t, "the sample %s is absent; set RVCTL_TEST_DATA to the folder of outside samples", name)
	}
	return path
}

// Root returns the top folder of the repository.
func Root() string { return root }

// Found at start-up, before any test changes the working folder.
var root = func() string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	return dir
}()
