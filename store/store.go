// Package store keeps reference values with their evidence and history.
//
// Values enter through [Store.Import], which takes only what package verify
// selected, and is all or nothing. [Store.List] gives each value with the
// release, signers and log entries behind it, and [Resolve] turns those into
// what an attestation policy sees.
//
// Nothing is ever erased: a value that is replaced, revoked or deleted stays on
// record, and [Store.History] tells when and why.
//
// Versions, floors and revocations belong to one publisher. Two records are
// the same publisher's if they share a name or a signer.
//
// Any number of processes may use one store at once.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
)

// A Store is a reference store. It is safe for concurrent use.
type Store struct {
	db    *sql.DB
	label string
	now   func() time.Time
}

// Options adjust how a store is opened.
type Options struct {
	// NoCreate reads a store that does not exist as an empty one, and leaves no
	// file behind. What is then written to it is lost on Close.
	NoCreate bool
	// Now is the clock. Nil means time.Now.
	Now func() time.Time
}

// Open opens the store in a SQLite file, and creates it if there is none.
func Open(ctx context.Context, location string, o Options) (*Store, error) {
	db, err := openSQLite(location, o.NoCreate)
	if err != nil {
		return nil, err
	}
	s := &Store{db: db, label: location, now: o.Now}
	if s.now == nil {
		s.now = time.Now
	}
	if err := s.migrate(ctx); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return s, nil
}

// Close releases the store.
func (s *Store) Close() error { return s.db.Close() }

// Revision returns a number that grows with every write that anyone commits.
// It costs one small query, so a server can poll it to learn when to read again.
func (s *Store) Revision(ctx context.Context) (revision int64, err error) {
	err = s.read(ctx, func(t *tx) error {
		revisions, err := query(t, column[int64], `SELECT revision FROM meta`)
		if err != nil {
			return err
		}
		if len(revisions) != 1 {
			return s.damaged(errors.New("it has no revision"))
		}
		revision = revisions[0]
		return nil
	})
	return revision, err
}

// fail words an error of the database, and marks it as worth another try unless
// the file itself is wrong.
func (s *Store) fail(err error) error {
	switch {
	case err == nil:
		return nil
	case isWrongFile(err):
		return fmt.Errorf("cannot use %s as a store: %w; check the path and its permissions", s.label, err)
	}
	return fault.Unfinished(fmt.Errorf("the store %s: %w", s.label, err))
}

// A tx is one transaction. It prepares each statement once.
type tx struct {
	ctx        context.Context
	store      *Store
	sql        *sql.Tx
	now        time.Time
	statements map[string]*sql.Stmt
	lastID     map[string]int64

	publishers *publishers
	evidence   map[int64]*Evidence
}

// read runs work on one consistent view of the store.
func (s *Store) read(ctx context.Context, work func(*tx) error) error {
	return s.transact(ctx, &sql.TxOptions{ReadOnly: true}, work)
}

// errDryRun makes write undo its work and succeed.
var errDryRun = errors.New("dry run")

// write runs work while no one else writes, and keeps all that it did or nothing.
func (s *Store) write(ctx context.Context, work func(*tx) error) error {
	err := s.transact(ctx, nil, func(t *tx) error {
		// Every writer updates this row first, which makes the others wait in any database.
		if err := t.exec(`UPDATE meta SET revision = revision + 1`); err != nil {
			return err
		}
		t.now = s.now().UTC().Truncate(time.Microsecond) // after the wait, so that history is in order
		return work(t)
	})
	if errors.Is(err, errDryRun) {
		return nil
	}
	return err
}

func (s *Store) transact(ctx context.Context, options *sql.TxOptions, work func(*tx) error) error {
	sqlTx, err := s.begin(ctx, options)
	if err != nil {
		return s.fail(err)
	}
	defer func() { _ = sqlTx.Rollback() }() // does nothing after Commit
	t := &tx{
		ctx: ctx, store: s, sql: sqlTx, now: s.now(),
		statements: map[string]*sql.Stmt{}, lastID: map[string]int64{}, evidence: map[int64]*Evidence{},
	}
	if err := work(t); err != nil {
		return errors.Join(ctx.Err(), err)
	}
	return s.fail(sqlTx.Commit())
}

func (t *tx) prepare(query string) (statement *sql.Stmt, err error) {
	if statement = t.statements[query]; statement == nil {
		if statement, err = t.sql.PrepareContext(t.ctx, query); err != nil {
			return nil, t.store.fail(err)
		}
		t.statements[query] = statement
	}
	return statement, nil
}

// Statements run without a context, for which the driver would start a goroutine
// each time. The transaction still ends when its own context does.

func (t *tx) exec(query string, args ...any) error {
	statement, err := t.prepare(query)
	if err != nil {
		return err
	}
	_, err = statement.Exec(args...)
	return t.store.fail(err)
}

// query returns a T for each row, filled through the pointers that fields gives.
func query[T any](t *tx, fields func(*T) []any, text string, args ...any) ([]T, error) {
	statement, err := t.prepare(text)
	if err != nil {
		return nil, err
	}
	rows, err := statement.Query(args...)
	if err != nil {
		return nil, t.store.fail(err)
	}
	defer rows.Close()
	var all []T
	for rows.Next() {
		var row T
		if err := rows.Scan(fields(&row)...); err != nil {
			return nil, t.store.damaged(err)
		}
		all = append(all, row)
	}
	return all, t.store.fail(rows.Err())
}

// column is the fields of a query for one column.
func column[T any](v *T) []any { return []any{v} }

func (s *Store) damaged(cause error) error {
	return fmt.Errorf("the store %s is damaged: %w; restore it from a backup, or import into a new one", s.label, cause)
}

// nextID numbers a new row. Databases differ in how they would do that themselves.
func (t *tx) nextID(table string) (int64, error) {
	if _, known := t.lastID[table]; !known {
		last, err := query(t, column[int64], `SELECT COALESCE(MAX(id), 0) FROM `+table)
		if err != nil {
			return 0, err
		}
		t.lastID[table] = last[0]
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
