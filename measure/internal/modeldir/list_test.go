package modeldir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// The tree has more folders than are read in one go, and each leaves another for later.
func TestListFindsEveryFileOfAWideTree(t *testing.T) {
	dir := t.TempDir()
	for i := range entriesAtOnce + 10 {
		sub := fmt.Sprintf("%s/%d/sub", dir, i)
		if err := errors.Join(os.MkdirAll(sub, 0o755), os.WriteFile(sub+"/a", nil, 0o644), os.WriteFile(sub+".b", nil, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	var want []string
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			want = append(want, path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	// WalkDir's order, part by part, is that of this scheme.
	found, err := list(t.Context(), dir, Options{Scheme: SHA256List})
	if err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(found.paths, want) {
		t.Errorf("got %d files, want the %d of WalkDir in its order", len(found.paths), len(want))
	}
}
