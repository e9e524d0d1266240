// Package testserver starts real servers on loopback for tests: an OCI
// registry, Rekor v1 and v2, PostgreSQL, and certificate and timestamp authorities.
// Each lives until its test ends, and no longer than the test process.
//
// Servers written in Go are built on first use from the modules under tools/.
// A test that needs a missing Debian package is skipped, or fails if CI=true.
package testserver

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const (
	startTimeout  = 2 * time.Minute
	pollInterval  = 20 * time.Millisecond
	startAttempts = 3
	maxLogTail    = 4 << 10
)

// A process is a running server.
type process struct {
	cmd    *exec.Cmd
	log    string
	exited <-chan struct{}
}

// start runs a program until the test ends.
func start(t testing.TB, program string, args ...string) *process {
	t.Helper()
	cmd, dir := exec.Command(program, args...), t.TempDir()
	// No proxy, tracing or cloud setting of the developer's may reach the server.
	cmd.Dir, cmd.Env = dir, []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "TMPDIR=" + dir, "OTEL_SDK_DISABLED=true"}
	p := startLogged(t, cmd)
	t.Cleanup(p.stop)
	return p
}

// startLogged starts cmd with its output going to a file in its folder.
func startLogged(t testing.TB, cmd *exec.Cmd) *process {
	t.Helper()
	log, err := os.Create(filepath.Join(cmd.Dir, "log"))
	testkit.Check(t, err)
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	exited, err := startGuarded(cmd)
	testkit.Check(t, err)
	return &process{cmd, log.Name(), exited}
}

// startGuarded starts cmd so that it cannot outlive this process, and returns a
// channel that closes when it has ended. Cleanups do not run when a test times
// out or is killed; a shell then sees its input close, and ends cmd.
func startGuarded(cmd *exec.Cmd) (<-chan struct{}, error) {
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	guard := exec.Command("/bin/sh", "-c", `read -r _; kill -9 "$0"`, strconv.Itoa(cmd.Process.Pid))
	_, err := guard.StdinPipe()
	if err == nil {
		err = guard.Start()
	}
	if err != nil {
		return nil, errors.Join(err, cmd.Process.Kill(), cmd.Wait())
	}
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = cmd.Wait()
		_ = guard.Process.Kill()
		_ = guard.Wait()
	}()
	return exited, nil
}

func (p *process) stop() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

// await polls until ready succeeds. Its error ends with the server's output.
func (p *process) await(ready func() error) error {
	deadline := time.After(startTimeout)
	for {
		err := ready()
		if err == nil {
			return nil
		}
		select {
		case <-time.After(pollInterval):
			continue
		case <-p.exited:
			err = errors.New(p.cmd.ProcessState.String())
		case <-deadline:
		}
		output, _ := os.ReadFile(p.log)
		return fmt.Errorf("%s did not start: %w\n%s", filepath.Base(p.cmd.Path), err, output[max(0, len(output)-maxLogTail):])
	}
}

// withFreePorts calls launch with n unused ports, and again with others if it
// fails: another process may take a port before the server binds it.
func withFreePorts(t testing.TB, n int, launch func(ports []string) error) {
	t.Helper()
	var err error
	for range startAttempts {
		if err = launch(freePorts(t, n)); err == nil {
			return
		}
	}
	t.Fatal(err)
}

func freePorts(t testing.TB, n int) []string {
	t.Helper()
	var ports []string
	var held []net.Listener // until all are chosen, so that they differ
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		testkit.Check(t, err)
		held = append(held, l)
		ports = append(ports, strconv.Itoa(l.Addr().(*net.TCPAddr).Port))
	}
	for _, l := range held {
		testkit.Check(t, l.Close())
	}
	return ports
}

// answers returns a readiness check that wants status 200 from url.
func answers(url string) func() error {
	// Its own transport, since tests may replace the default one.
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 5 * time.Second}
	return func() error {
		resp, err := client.Get(url)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			return errors.New(resp.Status)
		}
		return nil
	}
}

// listens returns a readiness check that wants a loopback port to be open.
func listens(port string) func() error {
	return func() error {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		if err != nil {
			return err
		}
		return conn.Close()
	}
}

// run runs a program to its end and returns what it printed.
func run(t testing.TB, stdin, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Stdin = strings.NewReader(stdin)
	output, err := outputOf(cmd)
	testkit.Check(t, err)
	return output
}

// outputOf runs cmd to its end. Its error has all that cmd printed.
func outputOf(cmd *exec.Cmd) (string, error) {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v in %q: %w\n%s%s", cmd, cmd.Dir, err, output, &stderr)
	}
	return strings.TrimSpace(string(output)), nil
}

// writeFile puts data in a new temporary folder and returns its path.
func writeFile(t testing.TB, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	testkit.Check(t, os.WriteFile(path, data, 0o600))
	return path
}
