package testkit

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// KeepsPromise compares what exists with a list in testdata/promised, which only ever grows.
func KeepsPromise(t *testing.T, name string, have []string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(Root(), "testdata", "promised", name))
	Check(t, err)
	promised := strings.Split(strings.TrimSpace(string(text)), "\n")
	for _, line := range promised {
		if !slices.Contains(have, line) {
			t.Errorf("programs rely on this, and it is gone or changed: %s", line)
		}
	}
	for _, line := range have {
		if !slices.Contains(promised, line) {
			t.Errorf("to promise this for good, add it to testdata/promised/%s: %s", name, line)
		}
	}
}
