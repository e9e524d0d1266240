package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestCommittedFilesAreUpToDate(t *testing.T) {
	all, err := committed()
	check(t, err)
	for name, want := range all {
		if got, _ := os.ReadFile(filepath.Join(testkit.Root(), name)); !bytes.Equal(got, want) {
			t.Errorf("%s is out of date; in the top folder, run: go run ./internal/gen", name)
		}
	}
}
