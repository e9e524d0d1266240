package main

import (
	"bufio"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// startWatch returns a way to wait until the metrics have one line, and no longer another.
func startWatch(t *testing.T, watch *exec.Cmd) (stdout *strings.Builder, await func(want, gone string)) {
	t.Helper()
	stdout = new(strings.Builder)
	watch.Stdout = stdout
	stderr, err := watch.StderrPipe()
	if err != nil || watch.Start() != nil {
		t.Fatal("cannot start rvctl", err)
	}
	hint, _ := bufio.NewReader(stderr).ReadString('\n')
	metricsURL := strings.TrimSpace(strings.TrimPrefix(hint, "Metrics are at "))
	return stdout, func(want, gone string) {
		t.Helper()
		var metrics []byte
		for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
			reply, err := http.Get(metricsURL)
			if err != nil {
				t.Fatal(hint, err)
			}
			metrics, _ = io.ReadAll(reply.Body)
			_ = reply.Body.Close()
			if strings.Contains(string(metrics), want+"\n") && !strings.Contains(string(metrics), gone+"\n") {
				return
			}
		}
		t.Fatalf("want %q and not %q in:\n%s", want, gone, metrics)
	}
}

func TestAuditWatchOutlastsADeadAndALyingLog(t *testing.T) {
	log, dir := logtest.New(t).Grow(3), t.TempDir()
	server, root := logtest.Serve(log), filepath.Join(dir, "root.json")
	if err := os.WriteFile(root, []byte(log.TrustedRoot()), 0o644); err != nil {
		t.Fatal(err)
	}
	watch := exec.CommandContext(t.Context(), "rvctl", "audit", "log", "--home", dir, "--state-file", filepath.Join(dir, "state.json"),
		"--trusted-root", root, "--rekor-url", server.URL, "--watch", "20ms", "--metrics-address", "127.0.0.1:0")
	stdout, await := startWatch(t, watch)
	answer := func(status int, checkpoint string) {
		server.SetTamper(func(request string, trueStatus int, body []byte) (int, []byte) {
			if request == "/checkpoint" {
				return status, []byte(checkpoint)
			}
			return trueStatus, body
		})
	}
	size := `rvctl_audit_tree_size{origin="` + log.Origin + `"} `

	await(size+"3", "rvctl_audit_last_success_timestamp_seconds 0")
	answer(http.StatusForbidden, "")
	await("rvctl_audit_log_lied 0", `rvctl_audit_rounds_total{result="incomplete"} 0`)
	answer(http.StatusOK, log.Cut(2).Add([]byte("another")).Checkpoint(3))
	await("rvctl_audit_log_lied 1", `rvctl_audit_rounds_total{result="fail"} 0`)
	answer(http.StatusOK, log.Grow(5).Checkpoint(5))
	await(size+"5", "rvctl_audit_log_lied 0")

	if err := watch.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if err := watch.Wait(); watch.ProcessState.ExitCode() != 1 {
		t.Errorf("ended with %v, want status 1", err)
	}
	if evidence, _ := filepath.Glob(filepath.Join(dir, "fork-*.json")); len(evidence) != 1 || strings.Count(stdout.String(), "Result: ") != 4 {
		t.Errorf("evidence %v, and printed:\n%s", evidence, stdout)
	}
}

func TestAuditWatchOfASignerReadsWhatIsKnownAgain(t *testing.T) {
	dir := t.TempDir()
	command := func(line string) *exec.Cmd {
		cmd := exec.CommandContext(t.Context(), "rvctl", strings.Fields(line+" --home home")...)
		cmd.Dir = dir
		return cmd
	}
	release := func(version, out string) {
		t.Helper()
		if text, err := command("release --artifact-type binary --artifact app --artifact-id app --artifact-version " + version + " --out " + out).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, text)
		}
	}
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "app"), []byte("hello"), 0o644))
	release("1", "known/1")
	checkpoint := filepath.Join(dir, "home", "log", "checkpoint")
	first := testkit.Must(os.ReadFile(checkpoint))

	watch := command("audit signer --known known --from now --watch 20ms --metrics-address 127.0.0.1:0")
	_, await := startWatch(t, watch)
	await("rvctl_audit_unexplained_entries 0", "rvctl_audit_last_success_timestamp_seconds 0")
	release("2", "elsewhere")
	await("rvctl_audit_unexplained_entries 1", "rvctl_audit_log_lied 1")
	testkit.Check(t, os.Rename(filepath.Join(dir, "elsewhere"), filepath.Join(dir, "known", "2")))
	await("rvctl_audit_unexplained_entries 0", "rvctl_audit_log_lied 1")

	testkit.Check(t, atomicfile.Write(checkpoint, first, 0o644))
	origin, _, _ := strings.Cut(string(first), "\n")
	await(`rvctl_audit_checkpoint_stale{origin="`+origin+`"} 1`, `rvctl_audit_rounds_total{result="incomplete"} 0`)

	testkit.Check(t, watch.Process.Signal(os.Interrupt))
	if err := watch.Wait(); watch.ProcessState.ExitCode() != 1 {
		t.Errorf("ended with %v, want status 1", err)
	}
}

// TestAuditOverHTTP gives its scripts two servers, $LOG and $OTHER, of their working folder.
func TestAuditOverHTTP(t *testing.T) {
	params := scriptParams(filepath.Join("testdata", "audit"))
	setUp := params.Setup
	params.Setup = func(env *testscript.Env) error {
		for _, name := range []string{"LOG", "OTHER"} {
			server := httptest.NewServer(http.FileServer(http.Dir(env.WorkDir)))
			env.Defer(server.Close)
			env.Setenv(name, server.URL)
		}
		env.Setenv("USER_PASSWORD_LOG", strings.Replace(env.Getenv("LOG"), "://", "://user:secret@", 1))
		return setUp(env)
	}
	testscript.Run(t, params)
}
