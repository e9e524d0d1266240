package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// maxWait is how long a transaction waits for those of other processes.
const maxWait = 5 * time.Minute

// A tx is one transaction.
type tx struct {
	ctx        context.Context
	store      *Store
	sql        *sql.Tx
	now        time.Time
	statements map[string]*sql.Stmt
	lastID     map[string]int64
	// changed is set once exec has written a row.
	changed bool

	publishers   *publishers
	repositories []*Repository
	evidence     map[int64]*Evidence
}

var (
	snapshot = &sql.TxOptions{ReadOnly: true, Isolation: sql.LevelRepeatableRead}
	// afterLock lets a writer see what the one before it committed while it waited.
	afterLock = &sql.TxOptions{Isolation: sql.LevelReadCommitted}
)

// read runs work on one consistent view of the store.
func (s *Store) read(ctx context.Context, work func(*tx) error) error {
	return s.transact(ctx, snapshot, nil, work)
}

// errDryRun makes write undo its work and succeed.
var errDryRun = errors.New("dry run")

// write runs work while no one else writes, and keeps all that it did or nothing.
func (s *Store) write(ctx context.Context, work func(*tx) error) error {
	err := s.transact(ctx, afterLock, s.beginWrite, func(t *tx) error {
		// Every writer updates this row first, which makes the others wait in any database.
		if _, err := t.meta(`UPDATE meta SET revision = revision + 1 RETURNING format_version, revision`); err != nil {
			return err
		}
		t.now = s.now().UTC().Truncate(time.Microsecond) // after the wait, so that history is in order
		t.changed = false
		return work(t)
	})
	if errors.Is(err, errDryRun) {
		return nil
	}
	return err
}

// transact starts work anew whenever SQLite has given up waiting for a lock, at
// the first read or at the commit too. Short waits let Ctrl-C end a long one.
func (s *Store) transact(ctx context.Context, options *sql.TxOptions, begin []string, work func(*tx) error) error {
	for deadline := time.Now().Add(maxWait); ; {
		switch err := s.attempt(ctx, options, begin, work); {
		case err != nil && ctx.Err() != nil:
			return s.fail(ctx.Err())
		case !isBusy(err) || time.Now().After(deadline):
			return err
		}
	}
}

func (s *Store) attempt(ctx context.Context, options *sql.TxOptions, begin []string, work func(*tx) error) error {
	if err := s.checkCopy(); err != nil {
		return err
	}
	sqlTx, err := s.db.BeginTx(ctx, options)
	if err != nil {
		return s.fail(err)
	}
	defer func() { _ = sqlTx.Rollback() }() // does nothing after Commit
	t := &tx{
		ctx: ctx, store: s, sql: sqlTx, now: s.now(),
		statements: map[string]*sql.Stmt{}, lastID: map[string]int64{}, evidence: map[int64]*Evidence{},
	}
	for _, statement := range begin {
		if err := t.exec(statement); err != nil {
			return err
		}
	}
	if err := work(t); err != nil {
		return err
	}
	return s.fail(sqlTx.Commit())
}

// A remote database's driver keeps its own prepared statements, and needs the
// context to give up on the network. SQLite's would start a goroutine for the
// context each time, and the transaction ends with it anyway.

func (t *tx) prepare(text string) (statement *sql.Stmt, err error) {
	if t.statements[text] == nil {
		t.statements[text], err = t.sql.PrepareContext(t.ctx, text)
	}
	return t.statements[text], err
}

func (t *tx) exec(text string, args ...any) error {
	if i := slices.IndexFunc(args, isBinary); i >= 0 {
		return fmt.Errorf("a store cannot hold %.80q, which is not UTF-8 text", args[i])
	}
	if t.store.remote {
		return t.count(t.sql.ExecContext(t.ctx, text, args...))
	}
	statement, err := t.prepare(text)
	if err != nil {
		return t.store.fail(err)
	}
	return t.count(statement.Exec(args...))
}

func (t *tx) count(result sql.Result, err error) error {
	if err == nil {
		rows, err := result.RowsAffected()
		t.changed = t.changed || rows > 0 || err != nil
	}
	return t.store.fail(err)
}

func (t *tx) rows(text string, args []any) (*sql.Rows, error) {
	if t.store.remote {
		return t.sql.QueryContext(t.ctx, text, args...)
	}
	statement, err := t.prepare(text)
	if err != nil {
		return nil, err
	}
	return statement.Query(args...)
}

// each runs a statement, and calls visit for each row of its result.
func (t *tx) each(text string, args []any, visit func(*sql.Rows) error) error {
	rows, err := t.rows(text, args)
	if err != nil {
		return t.store.fail(err)
	}
	defer rows.Close()
	for rows.Next() {
		if err := visit(rows); err != nil {
			return err
		}
	}
	return t.store.fail(rows.Err())
}

// query returns a T for each row, filled through the pointers that fields gives.
func query[T any](t *tx, fields func(*T) []any, text string, args ...any) (all []T, err error) {
	if slices.ContainsFunc(args, isBinary) { // exec has let no such row in
		return nil, nil
	}
	err = t.each(text, args, func(rows *sql.Rows) error {
		var row T
		if err := rows.Scan(fields(&row)...); err != nil {
			return t.store.damaged(err)
		}
		all = append(all, row)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return all, nil
}

// isBinary reports whether arg is a string that PostgreSQL would refuse as text.
func isBinary(arg any) bool {
	s, _ := arg.(string)
	return !utf8.ValidString(s) || strings.ContainsRune(s, 0)
}

// column is the fields of a query for one column.
func column[T any](v *T) []any { return []any{v} }

// nextID numbers a new row. Databases differ in how they would do that themselves.
func (t *tx) nextID(table string) (int64, error) {
	if _, known := t.lastID[table]; !known {
		// History has at least one row for each value. So the id of a value that
		// someone removed is never given to another, which would hide the removal.
		last, err := query(t, column[int64], `SELECT COALESCE(MAX(id), 0) FROM `+table+` UNION ALL SELECT COALESCE(MAX(id), 0) FROM history`)
		if err != nil {
			return 0, err
		}
		t.lastID[table] = slices.Max(last)
	}
	t.lastID[table]++
	return t.lastID[table], nil
}

// micros scans a time that is stored as microseconds since 1970, or 0 for none.
type micros time.Time

func (m *micros) Scan(src any) error {
	n, ok := src.(int64)
	if !ok {
		return fmt.Errorf("%v is not a time", src)
	}
	if *m = (micros{}); n != 0 {
		*m = micros(time.UnixMicro(n).UTC())
	}
	return nil
}

func toMicros(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMicro()
}
