package input

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// maxFolderEntries is enough for a certificate for each chip of a large fleet.
const maxFolderEntries = 100_000

// IsFolder reports whether path names a folder, or a link to one.
func IsFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// Files replaces each folder among paths by the files in it, in the order of their
// names. It passes over subfolders and hidden entries, such as Kubernetes puts in a volume.
func Files(paths ...string) (files []string, err error) {
	for _, path := range paths {
		if !IsFolder(path) {
			files = append(files, path)
			continue
		}
		entries, err := os.ReadDir(path)
		if err != nil {
			return nil, FileError(path, err)
		}
		if len(entries) > maxFolderEntries {
			return nil, FileError(path, fmt.Errorf("has more than the limit of %d files", maxFolderEntries))
		}
		before := len(files)
		for _, entry := range entries {
			if strings.HasPrefix(entry.Name(), ".") {
				continue
			}
			file := filepath.Join(path, entry.Name())
			if info, err := os.Stat(file); err != nil {
				return nil, FileError(file, err)
			} else if info.Mode().IsRegular() {
				files = append(files, file)
			}
		}
		if len(files) == before {
			return nil, FileError(path, errors.New("is a folder with no files; subfolders and hidden files are not read"))
		}
	}
	return files, nil
}
