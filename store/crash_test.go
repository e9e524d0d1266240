package store

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// These variables turn the test binary into a process that makes one import.
const (
	childStore    = "STORE_TEST_LOCATION"
	childPolicy   = "STORE_TEST_POLICY"
	childRefresh  = "STORE_TEST_REFRESH"
	childFileSize = "STORE_TEST_FILE_SIZE"
)

// runChild reads a bundle, says so, and imports it once its second input closes.
func runChild(location string) int {
	policy := must(verify.ParsePolicy([]byte(os.Getenv(childPolicy))))
	bundle := must(manifest.ParseBundle(must(io.ReadAll(os.Stdin))))
	change := Change{Selection: must(must(policy.Verify(bundle, verify.Options{})).All()), Refresh: os.Getenv(childRefresh) != ""}
	if size, err := strconv.ParseUint(os.Getenv(childFileSize), 10, 64); err == nil {
		must(0, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: size, Max: size}))
	}
	fmt.Println("ready")
	must(io.ReadAll(os.NewFile(3, "go")))
	s, err := Open(context.Background(), location, Options{Now: func() time.Time { return start }})
	if err == nil {
		_, err = s.Import(context.Background(), []Change{change}, ImportOptions{})
	}
	fmt.Fprintln(os.Stderr, err)
	return fault.Status(err)
}

type child struct {
	*exec.Cmd
	t      *testing.T
	gate   *os.File
	stderr bytes.Buffer
}

// startChild returns once the process is about to open the store.
func startChild(t *testing.T, location string, b *manifest.Bundle, env ...string) *child {
	t.Helper()
	waits, gate, err := os.Pipe()
	wantEqual(t, err, nil)
	defer waits.Close()
	c := &child{Cmd: exec.CommandContext(t.Context(), must(os.Executable())), t: t, gate: gate}
	c.Env = append([]string{childStore + "=" + location, childPolicy + "=" + string(policyOf(publisher("alice", alice)).Marshal())}, env...)
	c.Stdin, c.Stderr, c.ExtraFiles = bytes.NewReader(testbundle.File(b)), &c.stderr, []*os.File{waits}
	stdout := must(c.StdoutPipe())
	wantEqual(t, c.Start(), nil)
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err != nil {
		t.Fatal(c.Wait(), &c.stderr)
	}
	return c
}

func (c *child) proceed() { wantEqual(c.t, c.gate.Close(), nil) }

func (c *child) status() int {
	_ = c.Wait()
	return c.ProcessState.ExitCode()
}

func (c *child) wantStatus(want int) {
	c.t.Helper()
	if got := c.status(); got != want {
		c.t.Fatalf("exit status %d, want %d: %s", got, want, &c.stderr)
	}
}

// wide returns a version of a release with many values, and those values.
func wide(version int) (*manifest.Bundle, []string) {
	values := make([]string, 20)
	for i := range values {
		values[i] = fmt.Sprintf("name%d=%d", i, version)
	}
	return signed(release(fmt.Sprint("app ", version), values...), alice), values
}

func testKilledImports(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	var held []string
	completed := 0
	// The delay hunts for the moment of the commit, however fast the machine is.
	delay := 10 * time.Millisecond
	for version := range 100 {
		bundle, values := wide(version)
		c := startChild(t, s.location, bundle, childRefresh+"=1")
		c.proceed()
		time.Sleep(delay/2 + rand.N(delay))
		_ = c.Process.Kill()
		status := c.status()

		after := newSite(t, s.location)
		must(after.Import(t.Context(), nil, ImportOptions{})) // waits out a commit that the server still works on
		if live := must(after.List(t.Context(), Query{Name: "name0"})); status == 0 || len(live) > 0 && live[0].Evidence.Version == fmt.Sprint(version) {
			held, completed, delay = values, completed+1, delay*3/4
		} else {
			delay = delay * 9 / 8
		}
		after.holds(held...)
		wantEqual(t, len(must(after.Bundles(t.Context()))), completed)
		wantEqual(t, after.Close(), nil)
	}
	s.passesRecheck()
	if t.Logf("%d of 100 imports had committed", completed); completed == 0 || completed == 100 {
		t.Error("the kills all fell on one side of the commit")
	}
}

// The limit on a file's size rises until the import fits, so that the writes
// to the journal and to the database each fail in turn.
func TestWritesFail(t *testing.T) {
	t.Parallel()
	s := newSite(t, newFile(t))
	first, held := wide(1)
	second, values := wide(2)
	s.accepts(s.add(first))
	before := s.dump()
	for size := 0; ; size += 8 << 10 {
		c := startChild(t, s.location, second, childRefresh+"=1", fmt.Sprint(childFileSize, "=", size))
		c.proceed()
		if size > 0 && c.status() == 0 {
			break
		}
		c.wantStatus(fault.StatusUnfinished)
		s.holds(held...)
		wantSame(t, s.dump(), before)
	}
	s.holds(values...)
	s.passesRecheck()
}

func TestFullDisk(t *testing.T) {
	s := newSite(t, newFile(t))
	first, held := wide(1)
	second, values := wide(2)
	s.accepts(s.add(first))
	s.db.SetMaxOpenConns(1)
	s.edit(`PRAGMA max_page_count = 1`) // no more than it has, and then the error of a full disk
	_, err := s.Import(t.Context(), []Change{refresh(s.add(second))}, ImportOptions{})
	wantFailure(t, err, fault.StatusUnfinished, "disk is full")
	s.holds(held...)
	s.passesRecheck()
	s.edit(`PRAGMA max_page_count = 100000`)
	s.accepts(refresh(s.add(second)))
	s.holds(values...)
}
