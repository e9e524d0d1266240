package measure_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/measure"
)

const flatMetadata = "cryptpilot-verity.metadata.fb"

var metadataNames = map[string]string{"jcs": flatMetadata, "flatbuffers": flatMetadata, "sha256-list": "cryptpilot.metadata.json"}

func measureFolder(t *testing.T, dir string, flags ...string) *measure.Result {
	t.Helper()
	result, err := measure.Measure(t.Context(), verityRequest("model-dir", dir, flags...))
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func wantRemarks(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.EqualFunc(got, want, strings.Contains) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestModelDirFollowsLinksLikeACopy(t *testing.T) {
	dir := makeFiles(t, map[string]fileRecipe{
		"blobs/1": {Text: "{}"}, "blobs/more/2": {Ramp: 5000},
		"snapshot/config.json": {Symlink: "../blobs/1"}, "snapshot/weights": {Symlink: "../blobs/more"},
		"copy/config.json": {Text: "{}"}, "copy/weights/2": {Ramp: 5000},
		"alias": {Symlink: "copy"},
	})
	for scheme := range metadataNames {
		want := measureFolder(t, dir+"/copy", "scheme="+scheme).Values[0].Digest
		wantRootHash(t, want, verityRequest("model-dir", dir+"/snapshot", "scheme="+scheme, "follow-symlinks=true"))
		wantRootHash(t, want, verityRequest("model-dir", dir+"/alias/", "scheme="+scheme))
	}
	wantVerityError(t, "add --follow-symlinks", verityRequest("model-dir", dir+"/snapshot"))
}

func TestModelDirReportsWhatItSkips(t *testing.T) {
	dir := makeFiles(t, map[string]fileRecipe{
		"a": {Text: "a"}, "link": {Symlink: "a"}, "sub/" + flatMetadata: {Text: "x"}, "cryptpilot.metadata.json": {Text: "[]"},
	})
	if err := syscall.Mkfifo(dir+"/pipe", 0o644); err != nil {
		t.Fatal(err)
	}
	wantRemarks(t, measureFolder(t, dir).Warnings,
		`1 FIFO, as cryptpilot does: "pipe"`,
		`1 metadata file, as cryptpilot does: "sub/`,
		`1 symbolic link, as cryptpilot does: "link"; --follow-symlinks`,
		"metadata file of --scheme sha256-list")
}

func TestModelDirRefuses(t *testing.T) {
	for want, recipes := range map[string]map[string]fileRecipe{
		"holds no file":          {"empty": {Dir: true}, flatMetadata: {}},
		"leads back to a folder": {"a": {}, "sub/up": {Symlink: ".."}},
		"cannot follow the link": {"a": {}, "gone": {Symlink: "nowhere"}},
		"another rvctl run":      {"a": {}, ".rvctl-1.tmp": {}},
	} {
		wantVerityError(t, want, verityRequest("model-dir", makeFiles(t, recipes), "follow-symlinks=true"))
	}
	dir := makeFiles(t, map[string]fileRecipe{"a": {}})
	wantVerityError(t, "not a folder", verityRequest("model-dir", dir+"/a"))
	wantVerityError(t, "no such file", verityRequest("model-dir", dir+"/b"))
	wantVerityError(t, "flatbuffers", verityRequest("model-dir", dir, "scheme=flatbuffer"))
	if os.WriteFile(dir+"/caf\xe9", nil, 0o644) == nil { // macOS has no such names
		wantVerityError(t, "is not UTF-8", verityRequest("model-dir", dir))
	}
}

func TestModelDirRefusesWhatItCannotRead(t *testing.T) {
	if os.Geteuid() == 0 {
		t.Skip("root can read everything")
	}
	for _, name := range []string{"sub", "sub/empty"} {
		dir := makeFiles(t, map[string]fileRecipe{"a": {Text: "a"}, "sub/empty": {}})
		if err := os.Chmod(filepath.Join(dir, name), 0); err != nil {
			t.Fatal(err)
		}
		for scheme := range metadataNames {
			wantVerityError(t, "permission denied", verityRequest("model-dir", dir, "scheme="+scheme))
		}
		_ = os.Chmod(filepath.Join(dir, name), 0o755)
	}
}

func TestModelDirObjectsToStaleMetadata(t *testing.T) {
	for scheme, name := range metadataNames {
		dir := makeFiles(t, map[string]fileRecipe{"kept": {Ramp: 600_000}, "edited": {Text: "1"}, "old": {}})
		req := verityRequest("model-dir", dir, "scheme="+scheme)
		want := measureFolder(t, dir, "scheme="+scheme).Values[0].Digest
		wantRootHash(t, want, verityRequest("model-dir", dir, "scheme="+scheme, "write-metadata=true"))
		wantRootHash(t, want, req)

		if err := errors.Join(os.WriteFile(dir+"/edited", []byte("2"), 0o644), os.Rename(dir+"/old", dir+"/new")); err != nil {
			t.Fatal(err)
		}
		wantRemarks(t, measureFolder(t, dir, "scheme="+scheme).Objections, `(changed: "edited"; not listed: "new"; missing: "old")`)
		if _, _, err := measure.ForRelease(t.Context(), "model", req); fault.Reason(err) != "unfit-artifact" {
			t.Errorf("%s: a release got %v", scheme, err)
		}

		if err := os.WriteFile(filepath.Join(dir, name), []byte("junk"), 0o644); err != nil {
			t.Fatal(err)
		}
		wantRemarks(t, measureFolder(t, dir, "scheme="+scheme).Objections, "cannot be used")
		wantRootHash(t, measureFolder(t, dir, "scheme="+scheme, "write-metadata=true").Values[0].Digest, req)
	}
}

// disturbed measures a folder whose one file is too large for any number of workers to have
// finished by the first report of progress, when disturb runs. Nothing may be left behind.
func disturbed(ctx context.Context, t *testing.T, scheme string, disturb func(path string)) error {
	t.Helper()
	dir := makeFiles(t, map[string]fileRecipe{"weights": {}})
	if err := os.Truncate(dir+"/weights", 64<<30); err != nil {
		t.Fatal(err)
	}
	req := verityRequest("model-dir", dir, "scheme="+scheme, "write-metadata=true")
	req.Progress = func(done, _ int64) {
		if done > 0 {
			disturb(dir + "/weights")
		}
	}
	_, err := measure.Measure(ctx, req)
	if entries, _ := os.ReadDir(dir); len(entries) != 1 {
		t.Errorf("%s: the folder now holds %v", scheme, entries)
	}
	return err
}

func TestModelDirNoticesAChangingFile(t *testing.T) {
	for scheme := range metadataNames {
		err := disturbed(t.Context(), t, scheme, func(path string) { _ = os.Truncate(path, 1) })
		if err == nil || !strings.Contains(err.Error(), "weights changed while it was read") {
			t.Errorf("%s: got %v", scheme, err)
		}
	}
}

func TestModelDirStopsWhenCancelled(t *testing.T) {
	for scheme := range metadataNames {
		ctx, cancel := context.WithCancel(t.Context())
		if err := disturbed(ctx, t, scheme, func(string) { cancel() }); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: got %v", scheme, err)
		}
	}
}
