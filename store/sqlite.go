package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// The store keeps SQLite's rollback journal, not a WAL, so that at rest it is
// one file that can be copied or mounted read-only. EXTRA also syncs the folder
// when the journal is deleted, which is the moment of commit.
const sqliteOptions = "_txlock=immediate&_pragma=busy_timeout(5000)&_pragma=synchronous(EXTRA)&_pragma=cache_size(-65536)"

func openSQLite(path string, noCreate bool) (*sql.DB, error) {
	if scheme, _, isURL := strings.Cut(path, "://"); isURL {
		return nil, fmt.Errorf("a store is the path of a SQLite file, not a %s:// URL", scheme)
	}
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(absolute); errors.Is(err, fs.ErrNotExist) && noCreate {
		db, err := sql.Open("sqlite", ":memory:")
		if err == nil {
			db.SetMaxOpenConns(1) // each connection would have a database of its own
		}
		return db, err
	}
	if err := os.MkdirAll(filepath.Dir(absolute), 0o700); err != nil {
		return nil, fmt.Errorf("cannot create the store %s: %w", path, err)
	}
	// As a URL, so that "?" or "#" in the path stays part of it.
	return sql.Open("sqlite", (&url.URL{Scheme: "file", Path: absolute, RawQuery: sqliteOptions}).String())
}

// begin waits up to five minutes for another writer, in steps that Ctrl-C can end.
func (s *Store) begin(ctx context.Context, options *sql.TxOptions) (t *sql.Tx, err error) {
	const attempts = 60
	for range attempts {
		if t, err = s.db.BeginTx(ctx, options); sqliteCode(err) != sqlite3.SQLITE_BUSY {
			break
		}
	}
	return t, err
}

func isWrongFile(err error) bool {
	return slices.Contains([]int{
		sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_ERROR,
	}, sqliteCode(err))
}

func sqliteCode(err error) int {
	if sqliteErr, ok := errors.AsType[*sqlite.Error](err); ok {
		return sqliteErr.Code() & 0xff // without the extended part
	}
	return 0
}

// tables lists the database's tables, which standard SQL cannot ask of SQLite.
func (t *tx) tables() ([]string, error) {
	return query(t, column[string], `SELECT name FROM sqlite_master WHERE type = 'table'`)
}
