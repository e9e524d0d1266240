package main

import (
	"context"
	"errors"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/rvctl/rvctl/internal/cli"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"rvctl": main, "rv-release-tool": main, "rvctl-with-test-roots": mainWithTestRoots})
}

// mainWithTestRoots takes the generated evidence for genuine, as the binary never does.
func mainWithTestRoots() {
	roots, err := input.ParseFile(os.Getenv("TEST_ROOTS"), pki.ParseCertificates)
	if err != nil {
		log.Fatal(err)
	}
	os.Exit(cli.Main(pki.WithTestRoots(context.Background(), roots...), os.Args))
}

func TestScripts(t *testing.T) {
	testscript.Run(t, scriptParams(filepath.Join("testdata", "script")))
}

// scriptParams gives each script its own home, and $REPO for the repository.
func scriptParams(dir string) testscript.Params {
	return testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			env.Setenv("RVCTL_HOME", filepath.Join(env.WorkDir, "home"))
			env.Setenv("REPO", testkit.Root())
			env.Values[testKey{}] = env.T()
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exits, "needs": needs},
	}
}

// needs skips a script that lacks a program, or fails it in CI: "needs jq".
func needs(ts *testscript.TestScript, _ bool, args []string) {
	testkit.Tool(ts.Value(testKey{}).(testing.TB), args[0])
}

type testKey struct{}

// exits runs a program and checks its status: "exits 1 rvctl verify bundle.json".
func exits(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) < 2 {
		ts.Fatalf("usage: exits STATUS PROGRAM [ARG]...")
	}
	status := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}
