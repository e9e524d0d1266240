// Package atomicfile writes files that are whole or absent after any crash.
package atomicfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Write puts data at path, in place of whatever is there.
func Write(path string, data []byte, perm fs.FileMode) error {
	return Stream(path, perm, writeAll(data))
}

// Stream is [Write] for content that is too large to hold in memory.
func Stream(path string, perm fs.FileMode, fill func(*os.File) error) error {
	return publish(path, perm, fill, os.Rename)
}

// Create is [Write], but fails with [fs.ErrExist] if path exists. Of several
// processes that create one path at once, exactly one succeeds.
func Create(path string, data []byte, perm fs.FileMode) error {
	return publish(path, perm, writeAll(data), os.Link)
}

func writeAll(data []byte) func(*os.File) error {
	return func(f *os.File) error {
		_, err := f.Write(data)
		return err
	}
}

func publish(path string, perm fs.FileMode, fill func(*os.File) error, move func(from, to string) error) error {
	dir := filepath.Dir(path)
	tmp, err := os.CreateTemp(dir, ".rvctl-*.tmp")
	if err != nil {
		return writeError(path, err)
	}
	defer func() { _ = os.Remove(tmp.Name()) }()

	if err = fill(tmp); err == nil {
		err = errors.Join(tmp.Chmod(perm), tmp.Sync())
	}
	if closeErr := tmp.Close(); err == nil {
		err = closeErr
	}
	if err == nil {
		err = move(tmp.Name(), path)
	}
	if err == nil {
		// fsync(2): syncing a file does not sync its entry in the folder.
		err = syncDir(dir)
	}
	if err != nil {
		return writeError(path, err)
	}
	return nil
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer func() { _ = d.Close() }()
	return d.Sync()
}

// writeError names the file that the user asked for, not the temporary one.
func writeError(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok && filepath.Ext(pathErr.Path) == ".tmp" {
		err = pathErr.Err
	} else if linkErr, ok := errors.AsType[*os.LinkError](err); ok {
		err = linkErr.Err
	}
	return fmt.Errorf("cannot write %s: %w", path, err)
}
