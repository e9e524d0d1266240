package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	sqlite3 "modernc.org/sqlite/lib"
)

// A standIn is the upgraded copy of an older store that cannot be written, as on a read-only mount.
type standIn struct {
	dir      string
	original fs.FileInfo
}

func isReadOnly(err error) bool {
	return sqliteCode(err) == sqlite3.SQLITE_READONLY || sqliteCode(err) == sqlite3.SQLITE_CANTOPEN // the second for its journal
}

// readFromCopy puts such a copy in the open store's place. It takes no writes, since they would be lost.
func (s *Store) readFromCopy(ctx context.Context, o Options) (err error) {
	c := &standIn{}
	if c.original, err = os.Stat(s.label); err != nil {
		return err
	} else if c.original.Size() == 0 {
		return errAbsent // a store that could not even be made
	}
	if c.dir, err = os.MkdirTemp("", "rvctl"); err != nil {
		return err
	}
	s.standIn = c
	path := filepath.Join(c.dir, "store.db")
	if _, err := s.db.ExecContext(ctx, `VACUUM INTO $1`, path); err != nil {
		return s.fail(err)
	}
	upgraded, err := Open(ctx, path, o)
	if err == nil {
		err = upgraded.Close()
	}
	if err != nil {
		return err
	}
	readOnly, err := connectSQLite(sqliteURL(path) + "&mode=ro")
	if err != nil {
		return err
	}
	original := s.db
	s.database = readOnly
	return original.Close()
}

// checkCopy keeps a copy from outliving the original's state, and so from hiding a revocation.
func (s *Store) checkCopy() error {
	if s.standIn == nil {
		return nil
	}
	was := s.standIn.original
	if now, err := os.Stat(s.label); err != nil || !os.SameFile(now, was) || !now.ModTime().Equal(was.ModTime()) {
		return errors.Join(fmt.Errorf("the store %s has an older format, and has changed since it was read; upgrade the rvctl that writes it, and start again", s.label), err)
	}
	return nil
}
