package store

import (
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
)

// The store keeps SQLite's rollback journal, not a WAL, so that at rest it is
// one file that can be copied or mounted read-only. EXTRA also syncs the folder
// when the journal is deleted, which is the moment of commit.
var sqliteOptions = fmt.Sprintf("_txlock=immediate&_pragma=busy_timeout(%d)&_pragma=synchronous(EXTRA)&_pragma=cache_size(-65536)", sqliteWait.Milliseconds())

// sqliteWait is how long one statement waits for a lock, during which nothing can interrupt it.
const sqliteWait = 2 * time.Second

func openSQLite(path string, noCreate bool) (database, error) {
	// The error does not repeat the location, which may hold a password.
	if strings.Contains(path, "://") || strings.Contains(path, "password=") || strings.HasPrefix(path, "postgres") && strings.Contains(path, "@") {
		return database{}, errors.New("a store is the path of a SQLite file, or a URL such as postgres://USER@HOST/DATABASE")
	}
	absolute, err := filepath.Abs(path)
	if err != nil {
		return database{}, err
	}
	switch info, err := os.Stat(absolute); {
	case errors.Is(err, fs.ErrNotExist) && noCreate:
		return database{}, errAbsent
	case errors.Is(err, fs.ErrNotExist):
		if err := os.MkdirAll(filepath.Dir(absolute), 0o700); err != nil {
			return database{}, fmt.Errorf("cannot create the store %s: %w", path, err)
		}
	case err != nil:
		return database{}, fmt.Errorf("cannot open the store: %w", err)
	case !info.Mode().IsRegular():
		return database{}, fmt.Errorf("%s is not a file, so it cannot be a store; give a path such as DIR/store.db", path)
	}
	return connectSQLite(sqliteURL(absolute))
}

// sqliteURL keeps a "?" or "#" part of the path.
func sqliteURL(absolute string) string {
	return (&url.URL{Scheme: "file", Path: absolute, RawQuery: sqliteOptions}).String()
}

func openMemory() (database, error) {
	d, err := connectSQLite(":memory:")
	if err == nil {
		d.db.SetMaxOpenConns(1) // each connection would have a database of its own
	}
	return d, err
}

func connectSQLite(source string) (database, error) {
	db, err := sql.Open("sqlite", source)
	return database{db: db, listTables: `SELECT name FROM sqlite_master WHERE type = 'table'`}, err
}

// checkFile refuses a damaged SQLite file, in whose indexes a revocation could miss its
// values. Indexes only repeat the tables, so with mend they are made again.
func (t *tx) checkFile(mend bool) error {
	if t.store.remote {
		return nil
	}
	faults, err := query(t, column[string], `PRAGMA integrity_check(3)`)
	switch {
	case sqliteCode(err) == sqlite3.SQLITE_CORRUPT:
		faults = []string{"it cannot be read to its end"}
	case err != nil || slices.Equal(faults, []string{"ok"}):
		return err
	}
	if mend && t.exec(`REINDEX`) == nil {
		return t.checkFile(false)
	}
	return fault.Refuse("damaged", "the store %s is damaged: %s; --prune rebuilds its indexes, and if that does not help, restore it from a backup",
		t.store.label, printable.Line(strings.Join(faults, "; ")))
}

func isBusy(err error) bool { return sqliteCode(err) == sqlite3.SQLITE_BUSY }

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
