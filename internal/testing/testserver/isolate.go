package testserver

import (
	"bytes"
	"flag"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// isolatedVariable is set in a test process that Isolate started.
const isolatedVariable = "RVCTL_TEST_ISOLATED"

// Isolate prepares a test for [RekorV1]. It runs the test again, in a process
// whose network has only loopback, and passes the result on. It returns true in
// that process and false in the first, so the test begins:
//
//	if !testserver.Isolate(t) {
//		return
//	}
//
// For a subtest, what its parents do before it also runs twice.
func Isolate(t *testing.T) bool {
	t.Helper()
	if os.Getenv(isolatedVariable) != "" {
		return true
	}
	findMariaDB(t)
	wrapper := newNamespace(t)
	testkit.Check(t, BuildTools()) // nothing can be downloaded inside
	self, err := os.Executable()
	testkit.Check(t, err)

	args := []string{self, "-test.v", "-test.run=" + runPattern(t.Name())}
	if deadline, ok := t.Deadline(); ok {
		args = append(args, "-test.timeout="+(time.Until(deadline)*9/10).String())
	}
	if testing.Short() {
		args = append(args, "-test.short")
	}
	cmd := exec.Command(wrapper[0], append(wrapper[1:], args...)...)
	cmd.Dir = startDir
	cmd.Env = append(os.Environ(), isolatedVariable+"=1")
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	exited, err := startGuarded(cmd)
	testkit.Check(t, err)
	<-exited

	// The child's own marks must not read as results of this process.
	log := strings.NewReplacer("--- ", "    ", "=== ", "    ").Replace(output.String())
	switch {
	case cmd.ProcessState.Success() && strings.Contains(output.String(), "--- PASS: "+t.Name()+" ("):
		t.Log(log)
	case cmd.ProcessState.Success() && strings.Contains(output.String(), "--- SKIP: "+t.Name()+" ("):
		t.Skip(log)
	default:
		t.Fatalf("in its network namespace the test did not pass (%v):\n%s", cmd.ProcessState, log)
	}
	return false
}

// newNamespace returns the start of a command line that runs a program with
// only loopback, having tried it.
func newNamespace(t *testing.T) []string {
	t.Helper()
	wrapper := []string{testkit.Tool(t, "unshare"), "--net"}
	if os.Geteuid() != 0 {
		wrapper = append(wrapper, "--map-root-user")
	}
	wrapper = append(wrapper, "/bin/sh", "-c", `"$0" link set lo up && exec "$@"`, testkit.Tool(t, "ip"))
	if output, err := exec.Command(wrapper[0], append(wrapper[1:], "true")...).CombinedOutput(); err != nil {
		testkit.Missing(t, "cannot make a network namespace: %v: %s", err, output)
	}
	return wrapper
}

// runPattern selects exactly this test, and of its subtests those that the
// user's -run selects.
func runPattern(name string) string {
	levels := strings.Split(name, "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	if run := flag.Lookup("test.run").Value.String(); !strings.ContainsAny(run, "|([") {
		if asked := strings.Split(run, "/"); len(asked) > len(levels) {
			levels = append(levels, asked[len(levels):]...)
		}
	}
	return strings.Join(levels, "/")
}

func requireOnlyLoopback(t testing.TB) {
	t.Helper()
	interfaces, err := net.Interfaces()
	testkit.Check(t, err)
	isolated := os.Getenv(isolatedVariable) != ""
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 && i.Flags&net.FlagLoopback == 0 {
			isolated = false
		}
	}
	if !isolated {
		t.Fatal("this server must have no network but loopback: begin the test with testserver.Isolate")
	}
}
