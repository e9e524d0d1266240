package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/verify"
)

// A Store is a reference store. It is safe for concurrent use.
type Store struct {
	database
	label  string
	absent bool
	now    func() time.Time
	// standIn is set while a copy is read in the store's place.
	standIn *standIn
}

// A database is a connection pool, with the little in which SQLite and PostgreSQL differ.
type database struct {
	db *sql.DB
	// remote is set where a statement crosses the network.
	remote bool
	// listTables is a query for the names of the tables.
	listTables string
	// beginWrite and beginMigration are statements that open such a transaction.
	beginWrite, beginMigration []string
}

// Options adjust how a store is opened.
type Options struct {
	// NoCreate reads a store that does not exist as an empty one, and leaves no
	// file or table behind. What is then written to it is lost on Close.
	NoCreate bool
	// Now is the clock. Nil means time.Now.
	Now func() time.Time
	// Policy, if set, is called when a store of format version 1 that pins no policy
	// is upgraded, to learn which signers are one publisher. It may return nil.
	Policy func() *verify.Policy
}

// Open opens the store at a location, which is the path of a SQLite file or a
// postgres:// URL. It creates the file or the tables if there are none.
func Open(ctx context.Context, location string, o Options) (s *Store, err error) {
	s = &Store{label: location, now: o.Now}
	if s.now == nil {
		s.now = time.Now
	}
	if isPostgres(location) {
		s.database, s.label, err = openPostgres(location)
	} else {
		s.database, err = openSQLite(location, o.NoCreate)
	}
	if err == nil {
		if err = s.migrate(ctx, o); isReadOnly(err) {
			if copyErr := s.readFromCopy(ctx, o); copyErr == nil {
				err = nil
			}
		}
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}
	if errors.Is(err, errAbsent) {
		s.absent = true
		if s.database, err = openMemory(); err == nil {
			err = s.migrate(ctx, Options{})
		}
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

var errAbsent = errors.New("there is no store")

// Close releases the store.
func (s *Store) Close() error {
	if s.standIn != nil {
		return errors.Join(s.db.Close(), os.RemoveAll(s.standIn.dir))
	}
	return s.db.Close()
}

// String returns the store's location, without any password.
func (s *Store) String() string { return s.label }

// Absent reports whether [Options.NoCreate] found no store.
func (s *Store) Absent() bool { return s.absent }

// Revision returns a number that grows with every change that anyone commits, but for [Store.NoteAttempt] and sessions.
// It costs one small query, so a server can poll it to learn when to read again.
func (s *Store) Revision(ctx context.Context) (revision int64, err error) {
	err = s.read(ctx, func(t *tx) error {
		m, err := t.meta(readMeta)
		revision = m.revision
		return err
	})
	return revision, err
}

// fail words an error of the database, and marks it as worth another try unless
// the location itself is wrong.
func (s *Store) fail(err error) error {
	switch {
	case err == nil:
		return nil
	case isWrongFile(err):
		return fmt.Errorf("cannot use %s as a store: %w; check the path and its permissions", s.label, err)
	case isWrongDatabase(err):
		return fmt.Errorf("cannot use %s as a store: %w; check the URL, the password and the user's privileges", s.label, err)
	}
	return fault.Unfinished(fmt.Errorf("the store %s: %w", s.label, err))
}

func (s *Store) damaged(cause error) error {
	return fmt.Errorf("the store %s is damaged: %w; restore it from a backup, or import into a new one", s.label, cause)
}
