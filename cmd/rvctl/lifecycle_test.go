package main

import (
	"database/sql"
	"errors"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func TestLifecycleInSQLite(t *testing.T) {
	runLifecycle(t, func(env *testscript.Env) string { return filepath.Join(env.WorkDir, "store.db") })
}

func TestLifecycleInPostgres(t *testing.T) {
	server := testserver.Postgres(t)
	runLifecycle(t, func(env *testscript.Env) string { return server.NewDatabase(env.T().(testing.TB)) })
}

// runLifecycle gives each script a new store in $RVCTL_STORE.
func runLifecycle(t *testing.T, newStore func(*testscript.Env) string) {
	params := scriptParams(filepath.Join("testdata", "lifecycle"))
	setup := params.Setup
	params.Setup = func(env *testscript.Env) error {
		env.Setenv("RVCTL_STORE", newStore(env))
		return setup(env)
	}
	params.Cmds["sql"], params.Cmds["capture"] = editStore, captureOutput
	testscript.Run(t, params)
}

// editStore runs a statement on the store's database: "sql 'DELETE FROM floors'".
func editStore(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) != 1 {
		ts.Fatalf("usage: sql STATEMENT")
	}
	driver, location := "sqlite", ts.Getenv("RVCTL_STORE")
	if strings.HasPrefix(location, "postgres://") {
		driver = "pgx"
	}
	db, err := sql.Open(driver, location)
	ts.Check(err)
	_, err = db.Exec(args[0])
	ts.Check(errors.Join(err, db.Close()))
}

// captureOutput sets a variable to a regular expression's first group in stdout.
func captureOutput(ts *testscript.TestScript, negated bool, args []string) {
	if negated || len(args) != 2 {
		ts.Fatalf("usage: capture VARIABLE REGEXP")
	}
	match := regexp.MustCompile("(?m)" + args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if len(match) < 2 {
		ts.Fatalf("stdout has no match for %s", args[1])
	}
	ts.Setenv(args[0], match[1])
}
