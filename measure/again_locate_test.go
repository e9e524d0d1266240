package measure_test

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
)

func wantMismatchWith(t *testing.T, m *manifest.Manifest, path, text string) {
	t.Helper()
	_, err := measure.Again(t.Context(), m, "it", map[string]string{"": path}, nil)
	wantErrorWith(t, err, text)
	if fault.Reason(err) != "artifact-mismatch" {
		t.Errorf("the reason is %q", fault.Reason(err))
	}
}

func manifestOfIt(t *testing.T, req measure.Request) *manifest.Manifest {
	t.Helper()
	measurements, _, err := measure.ForRelease(t.Context(), "it", req)
	testkit.Check(t, err)
	return &manifest.Manifest{Measurements: measurements}
}

func TestMismatchNamesFilesOnlyByTheSignedMetadata(t *testing.T) {
	for _, scheme := range []string{"jcs", "flatbuffers", "sha256-list"} {
		dir := t.TempDir()
		write := func(name, text string) { testkit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600)) }
		write("a", "1")
		write("b", "2")
		req := measure.Request{Kind: "model-dir", Path: dir, Flags: map[string][]string{"scheme": {scheme}, "write-metadata": {"true"}}}
		m := manifestOfIt(t, req)
		ofScript := &manifest.Manifest{Measurements: map[string]manifest.Measurement{"it": {Algorithm: "sha256", Value: m.Measurements["it"].Value}}}

		write("a", "3")
		testkit.Check(t, os.Rename(filepath.Join(dir, "b"), filepath.Join(dir, "c")))
		for _, m := range []*manifest.Manifest{m, ofScript} {
			wantMismatchWith(t, m, dir, `these files differ: changed: "a"; not listed: "c"; missing: "b"`)
		}

		// Metadata that was written for the changed folder would put the blame on c alone.
		measured(t, req)
		write("c", "4")
		write(".git", "gitdir: elsewhere")
		wantMismatchWith(t, m, dir, "Which files differ is not known")
		wantMismatchWith(t, m, dir, `the value covers ".git"`)
	}
}

func TestMismatchNamesBlocksOnlyByTheSignedTree(t *testing.T) {
	for _, flags := range []string{"hash=sha256", "hash=sha384 hash-block-size=512", "hash=sha384 hash-block-size=512 format=0", "hash-offset=1228800"} {
		dir := t.TempDir()
		image, tree, offset := filepath.Join(dir, "root.img"), filepath.Join(dir, "root.verity"), "0"
		if number, appended := strings.CutPrefix(flags, "hash-offset="); appended {
			tree, offset = image, number
		}
		data := make([]byte, 300*4096)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		testkit.Check(t, os.WriteFile(image, data, 0o600))
		veritysetupFormat(t, image, tree, strings.Fields(flags)...)
		m := manifestOfIt(t, measure.Request{Kind: "dm-verity", Path: image, Flags: map[string][]string{"hash-device": {tree}, "hash-offset": {offset}}})
		flip := func(path string, at int) {
			data := contentOf(t, path)
			data[(at+len(data))%len(data)] ^= 1
			testkit.Check(t, os.WriteFile(path, data, 0o600))
		}

		flip(image, 7*4096)
		flip(image, 300*4096-1)
		wantMismatchWith(t, m, image, "differs in 2 blocks of 4096 bytes, counted from 0: 7, 299")
		flip(tree, -1)
		wantMismatchWith(t, m, image, "Which blocks differ is not known")
	}
}
