package oci

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	orasoci "oras.land/oras-go/v2/content/oci"
)

func TestReadingCreatesNoFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "out")
	_, err := Pull(t.Context(), "oci-layout://"+dir)
	wantError(t, err, unreadable, "not an OCI layout folder")
	must(t, CheckPush(t.Context(), "oci-layout://"+dir))
	if _, err := os.Stat(filepath.Dir(dir)); !os.IsNotExist(err) {
		t.Errorf("the folder exists: %v", err)
	}
}

func TestPushSparesOtherFiles(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "index.json")
	const theirs = `{"pages":[]}`
	must(t, os.WriteFile(path, []byte(theirs), 0o600))
	wantError(t, CheckPush(t.Context(), "oci-layout://"+dir), unreadable, "not an OCI index")
	wantError(t, CheckPush(t.Context(), "oci-layout://"+path), unreadable, "not a directory")
	_, err := Push(t.Context(), "oci-layout://"+dir, document("abc"))
	wantError(t, err, unreadable, "not an OCI index")
	if data, _ := os.ReadFile(path); string(data) != theirs {
		t.Errorf("index.json is now %s", data)
	}
}

func TestDamagedBlobIsRefusedAndRepaired(t *testing.T) {
	l := layout{t.TempDir()}
	ref := "oci-layout://" + l.dir
	manifest := digest.Digest(push(t, ref, document("abc")))
	for _, sum := range []digest.Digest{manifest, digest.FromString("abc")} {
		good, err := os.ReadFile(l.blobPath(sum))
		must(t, err)
		for _, bad := range []string{string(good) + " ", string(good[1:]), " " + string(good[1:])} {
			must(t, os.WriteFile(l.blobPath(sum), []byte(bad), 0o600))
			_, err = Pull(t.Context(), ref)
			wantError(t, err, unreadable, "does not match its digest "+sum.String())
		}
		push(t, ref, document("abc"))
		wantDocument(t, ref, document("abc"))
	}
}

func TestConcurrentPushesKeepEveryTag(t *testing.T) {
	ref := "oci-layout://" + filepath.Join(t.TempDir(), "out")
	const writers = 20
	var wg sync.WaitGroup
	for i := range writers {
		wg.Go(func() {
			if _, err := Push(t.Context(), fmt.Sprint(ref, ":v", i), document(fmt.Sprint(i))); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	for i := range writers {
		wantDocument(t, fmt.Sprint(ref, ":v", i), document(fmt.Sprint(i)))
	}
}

func TestKilledPushesLeaveTheFolderWhole(t *testing.T) {
	if dir := os.Getenv("PUSH_UNTIL_KILLED"); dir != "" {
		for i := range 10_000 {
			tag := fmt.Sprint("p", os.Getpid(), "-", i)
			push(t, "oci-layout://"+dir+":"+tag, document(tag))
			fmt.Println(tag)
		}
		return
	}
	dir := t.TempDir()
	var reported []string
	for round := range 8 {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), "PUSH_UNTIL_KILLED="+dir)
		stdout, err := child.StdoutPipe()
		must(t, err)
		must(t, child.Start())
		lines := bufio.NewScanner(stdout)
		for first := true; lines.Scan(); first = false {
			reported = append(reported, lines.Text())
			if first {
				time.Sleep(time.Duration(round) * 700 * time.Microsecond) // to die at another step each time
				must(t, child.Process.Kill())
			}
		}
		_ = child.Wait()
	}
	if len(reported) < 8 {
		t.Fatalf("only %d pushes finished", len(reported))
	}
	for _, tag := range reported {
		wantDocument(t, "oci-layout://"+dir+":"+tag, document(tag))
	}
	_, err := orasoci.NewFromFS(t.Context(), os.DirFS(dir)) // reads every manifest listed
	must(t, err)
}

func TestDamagedManifestSparesTheOtherTags(t *testing.T) {
	l := layout{t.TempDir()}
	ref := "oci-layout://" + l.dir
	old := digest.Digest(push(t, ref+":old", document("abc")))
	push(t, ref+":new", document("def"))
	must(t, os.WriteFile(l.blobPath(old), []byte("{}"), 0o600))
	wantDocument(t, ref+":new", document("def"))
	wantDocument(t, "oci-layout://"+tarOf(t, l.dir)+":new", document("def"))
	if _, err := orasoci.NewFromFS(t.Context(), os.DirFS(l.dir)); err == nil {
		t.Error("oras-go now opens such a layout; see whether its store can replace ours")
	}
}
