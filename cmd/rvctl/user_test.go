package main

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A user runs rvctl in a folder of their own, whose "home" is rvctl's.
type user struct {
	t   testing.TB
	dir string
}

func newUser(t testing.TB) user { return user{t, t.TempDir()} }

func (u user) write(name, content string) {
	u.t.Helper()
	path := filepath.Join(u.dir, name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
		u.t.Fatal(err)
	}
}

// exits runs rvctl, and fails unless it has that status and prints that text on stderr.
func (u user) exits(status int, text string, args ...string) (stdout string) {
	u.t.Helper()
	var out, errs bytes.Buffer
	cmd := exec.Command("rvctl", args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = u.dir, append(os.Environ(), "RVCTL_HOME=home", "RVCTL_STORE="), &out, &errs
	err := cmd.Run()
	if cmd.ProcessState == nil || cmd.ProcessState.ExitCode() != status || !strings.Contains(errs.String(), text) {
		u.t.Fatalf("rvctl %s: %v\n%s%s\nwant status %d and %q", strings.Join(args, " "), err, &out, &errs, status, text)
	}
	return out.String()
}

func (u user) succeeds(args ...string) (stdout string) {
	u.t.Helper()
	return u.exits(0, "", args...)
}

func (u user) refuses(reason string, args ...string) {
	u.t.Helper()
	u.exits(1, "refused ("+reason+")", args...)
}

// rejects expects wrong usage or unreadable input.
func (u user) rejects(text string, args ...string) {
	u.t.Helper()
	u.exits(2, text, args...)
}

// orFatal(f())(t) returns f's value, or fails t with its error.
func orFatal[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}
