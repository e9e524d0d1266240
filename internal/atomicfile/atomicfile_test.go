package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestAFailedWriteLeavesTheOldFileAndNothingElse(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "key")
	if err := Create(path, []byte("old"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := Create(path, []byte("new"), 0o644); !errors.Is(err, fs.ErrExist) {
		t.Errorf("Create over a file: %v", err)
	}
	broken := errors.New("broken")
	if err := Stream(path, 0o644, func(f *os.File) error {
		_, err := f.WriteString("half")
		return errors.Join(err, broken)
	}); !errors.Is(err, broken) {
		t.Errorf("Stream: %v", err)
	}

	entries, _ := os.ReadDir(dir)
	data, _ := os.ReadFile(path)
	info, _ := os.Stat(path)
	if len(entries) != 1 || string(data) != "old" || info.Mode() != 0o600 {
		t.Errorf("the folder has %v, and the file %q with mode %v", entries, data, info.Mode())
	}
}
