package modeldir

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/verity"
)

// maxNamed is how many files a message names before it only counts them.
const maxNamed = 5

// openMetadata opens a metadata file, and never a FIFO of that name.
func openMetadata(path string) (*os.File, int64, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, 0, err
	case !info.Mode().IsRegular():
		return nil, 0, errors.New("it is not a file")
	case info.Size() > maxMetadataSize:
		return nil, 0, errors.New("it is larger than the limit of 2 GiB")
	}
	f, err := os.Open(path)
	return f, info.Size(), err
}

// existingLabels returns the labels of a metadata file. One that is absent or damaged has none to keep.
func existingLabels(path string) []label {
	f, size, err := openMetadata(path)
	if err != nil {
		return nil
	}
	defer func() { _ = f.Close() }()
	labels, _ := readLabels(f, size)
	return labels
}

// checkMetadata says why the metadata file would not mount the folder under its root hash.
func checkMetadata(ctx context.Context, path string, scheme Scheme, content *Result) (*Listed, error) {
	f, size, err := openMetadata(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("%s cannot be used: %w", path, err)
	}
	defer func() { _ = f.Close() }()

	var files []File
	document := sha256.New()
	if scheme == SHA256List {
		// Here the file is the document itself, so it must agree to the byte.
		if _, err := io.Copy(document, f); err == nil && verity.Digest(document.Sum(nil)) == content.RootHash {
			return nil, nil
		}
		document.Reset()
		files, err = readList(io.TeeReader(io.NewSectionReader(f, 0, size), document))
	} else if files, err = readMetadata(ctx, f, size); err == nil {
		if slices.Equal(files, content.Files) {
			return nil, nil
		}
		err = writeDocument(document, scheme, files)
	}
	if err != nil {
		return nil, fmt.Errorf("%s cannot be used: %w", path, err)
	}
	listed := &Listed{verity.Digest(document.Sum(nil)), differences(files, content.Files)}
	return listed, fmt.Errorf("%s disagrees with the folder (%s)", path, listed.Differences)
}

// readList reads the metadata file of SHA256List.
func readList(r io.Reader) ([]File, error) {
	data, err := input.ReadAll(r)
	if err != nil {
		return nil, err
	}
	var entries []struct {
		Path   string `json:"path"`
		SHA256 string `json:"sha256"`
	}
	if err := input.JSON(data, &entries); err != nil {
		return nil, err
	}
	files := make([]File, len(entries))
	for i, entry := range entries {
		digest, err := hex.DecodeString(entry.SHA256)
		if err != nil || len(digest) != sha256.Size {
			return nil, fmt.Errorf("its digest for %q is no SHA-256", entry.Path)
		}
		files[i] = File{Name: entry.Path, Digest: verity.Digest(digest)}
	}
	return files, nil
}

func differences(listed, present []File) string {
	unmatched := make(map[string]verity.Digest, len(listed))
	for _, f := range listed {
		unmatched[f.Name] = f.Digest
	}
	var changed, added, parts []string
	for _, f := range present {
		if digest, ok := unmatched[f.Name]; !ok {
			added = append(added, f.Name)
		} else if digest != f.Digest {
			changed = append(changed, f.Name)
		}
		delete(unmatched, f.Name)
	}
	report := func(what string, names []string) {
		if len(names) > 0 {
			parts = append(parts, what+": "+Sample(names))
		}
	}
	report("changed", changed)
	report("not listed", added)
	report("missing", slices.Sorted(maps.Keys(unmatched)))
	if len(parts) == 0 {
		return "the same files in another order or form"
	}
	return strings.Join(parts, "; ")
}

// Sample quotes the first few names and counts the rest.
func Sample(names []string) string {
	var quoted []string
	for _, name := range names[:min(len(names), maxNamed)] {
		quoted = append(quoted, fmt.Sprintf("%q", name))
	}
	text := strings.Join(quoted, ", ")
	if len(names) > maxNamed {
		text += fmt.Sprintf(" and %d more", len(names)-maxNamed)
	}
	return text
}
