package oci

import (
	"archive/tar"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/web/allowlist"
)

// tarOf has the system's tar pack a folder, and returns the file.
func tarOf(t *testing.T, dir string, flags ...string) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "layout.tar")
	if out, err := exec.Command("tar", append(flags, "-C", dir, "-cf", file, ".")...).CombinedOutput(); err != nil {
		t.Fatalf("tar: %v: %s", err, out)
	}
	return file
}

func TestTarFileReadsAsItsFolder(t *testing.T) {
	dir := t.TempDir()
	target := openWithORAS(t, dir)
	image := pack(t, target, "a/image", nil, "image")
	must(t, target.Tag(t.Context(), image, "image"))
	pack(t, target, "a/proof", &image, "proof")
	sum := push(t, "oci-layout://"+dir+":v1", document("abc"))

	for _, format := range []string{"--format=ustar", "--format=pax"} {
		ref := "oci-layout://" + tarOf(t, dir, format)
		wantDocument(t, ref+":v1", document("abc"))
		wantDocument(t, ref+"@"+sum, document("abc"))
		wantReferrers(t, ref+":image", "a/proof", "proof")
		_, err := Pull(t.Context(), ref+":v9")
		wantError(t, err, unreadable, `no tag "v9"`)
		_, err = Pull(t.Context(), ref+"@"+digest.FromString("absent").String())
		wantError(t, err, unreadable, "not found")
		_, err = Push(t.Context(), ref+":v2", document("def"))
		wantError(t, err, unreadable, "not a directory")
	}
}

func TestTarFileOfOneImageNeedsNoTag(t *testing.T) {
	dir := t.TempDir()
	image := pack(t, openWithORAS(t, dir), "a/image", nil, "image")
	if got, err := Resolve(t.Context(), "oci-layout://"+tarOf(t, dir)); err != nil || got != image.Digest.String() {
		t.Errorf("Resolve = %s, %v, want %s", got, err, image.Digest)
	}
}

func TestBadTarFiles(t *testing.T) {
	dir := t.TempDir()
	push(t, "oci-layout://"+dir+"/out", document("the document"))
	good, err := os.ReadFile(tarOf(t, dir+"/out"))
	must(t, err)
	var member bytes.Buffer
	must(t, tar.NewWriter(&member).WriteHeader(&tar.Header{Name: "empty"}))
	write := func(data []byte) string {
		file := filepath.Join(t.TempDir(), "layout.tar")
		must(t, os.WriteFile(file, data, 0o600))
		return file
	}
	for file, reason := range map[string]string{
		tarOf(t, dir):              "no index.json at its top",
		tarOf(t, dir+"/out", "-z"): "uncompressed tar file",
		write(good[:700]):          "unexpected EOF",
		write(bytes.Replace(good, []byte("the document"), []byte("the forgery!"), 1)): "does not match its digest",
		write(bytes.Repeat(member.Bytes(), maxTarMembers+1)):                          fmt.Sprint("limit of ", maxTarMembers),
	} {
		_, err := Pull(t.Context(), "oci-layout://"+file)
		wantError(t, err, unreadable, file, reason)
	}

	// A link is not followed, even to the right bytes.
	blob := layout{dir + "/out"}.blobPath(digest.FromString("the document"))
	must(t, os.Rename(blob, dir+"/moved"))
	must(t, os.Symlink(dir+"/moved", blob))
	_, err = Pull(t.Context(), "oci-layout://"+tarOf(t, dir+"/out"))
	wantError(t, err, unreadable, strings.TrimPrefix(blob, dir+"/out/"), "does not exist")
}

func TestTarFileObeysTheAllowlist(t *testing.T) {
	dir := t.TempDir()
	push(t, "oci-layout://"+dir, document("abc"))
	inside, outside := tarOf(t, dir), tarOf(t, dir)
	must(t, os.Symlink(outside, inside+".link"))
	limits, err := allowlist.New(nil, filepath.Dir(inside))
	must(t, err)
	ctx := allowlist.With(t.Context(), limits)

	if doc, err := Pull(ctx, "oci-layout://layout.tar"); err != nil || string(doc.Data) != "abc" {
		t.Errorf("got %q, %v", doc.Data, err)
	}
	for _, file := range []string{outside, inside + ".link"} {
		wantDocument(t, "oci-layout://"+file, document("abc")) // which leaves its index in the cache
		if _, err := Pull(ctx, "oci-layout://"+file); fault.Reason(err) != allowlist.FileNotAllowed {
			t.Errorf("%s: got %v", file, err)
		}
	}
}
