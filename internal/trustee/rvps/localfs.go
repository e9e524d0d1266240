package rvps

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
)

// ReadLocalFs reads the LocalFs storage of v0.19 and later, which has a file for each
// record. dir is the folder of those files, or the storage's dir_path above it.
func ReadLocalFs(dir string) ([]Record, error) {
	dir, err := recordsFolder(dir)
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	switch {
	case err != nil:
		return nil, input.FileError(dir, err)
	case len(entries) == 0:
		return nil, input.FileError(dir, errors.New("is empty; give the dir_path of the RVPS's LocalFs storage"))
	case len(entries) > maxRecords:
		return nil, input.FileError(dir, fmt.Errorf("there are more records than the limit of %d", maxRecords))
	}
	records, size := make([]Record, len(entries)), int64(0)
	for i, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		info, err := os.Stat(path)
		if err != nil {
			return nil, input.FileError(path, err)
		} else if !info.Mode().IsRegular() {
			return nil, input.FileError(path, errors.New("is no file, and so no record; give the folder reference_value of the LocalFs storage"))
		}
		if size += info.Size(); size > input.MaxSize {
			return nil, input.FileError(dir, input.ErrTooLarge)
		}
		if records[i], err = input.ParseText(path, func(text []byte) (Record, error) { return parseLocalFsFile(entry.Name(), text) }); err != nil {
			return nil, err
		}
	}
	return records, nil
}

// recordsFolder steps into the folder of reference values, which v0.20 renamed.
func recordsFolder(dir string) (string, error) {
	newer, older := filepath.Join(dir, "reference_value"), filepath.Join(dir, "reference-value")
	switch {
	case input.IsFolder(newer) && input.IsFolder(older):
		return "", input.FileError(dir, errors.New("has both reference-value, of Trustee v0.19, and reference_value, of later versions; give the one that your Trustee reads"))
	case input.IsFolder(newer):
		return newer, nil
	case input.IsFolder(older):
		return older, nil
	}
	if isSled(dir) {
		return "", input.FileError(dir, errors.New("is a sled database, as Anolis and Trustee up to v0.18 keep it, which rvctl cannot read; "+
			"query the running RVPS, and give its values to rvctl set-reference-value --provenance-type sample"))
	}
	return dir, nil
}

// isSled tells sled's two files from records that happen to have their names.
func isSled(dir string) bool {
	if _, err := os.Stat(filepath.Join(dir, "db")); err != nil {
		return false
	}
	conf, err := input.ReadFile(filepath.Join(dir, "conf"))
	return err == nil && input.JSON(conf, &fileRecord{}) != nil
}

// parseLocalFsFile holds a record to its file's name, by which Trustee finds it.
// Otherwise a backup such as svn.old would bring back a value that Trustee no longer serves.
func parseLocalFsFile(name string, text []byte) (record Record, err error) {
	var r fileRecord
	if err = input.JSON(text, &r); err == nil {
		record, err = r.record()
	}
	if err != nil {
		return Record{}, fmt.Errorf("is no LocalFs record (%w); mend it, or move it out of the folder", err)
	}
	if want := strings.ReplaceAll(r.Name, "/", `\x2F`); name != want {
		return Record{}, fmt.Errorf("holds the record %.80q, which Trustee reads only from a file named %.200s; rename it, or move it out of the folder", r.Name, want)
	}
	return record, nil
}
