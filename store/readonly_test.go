package store

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// No file mode stops root, so this begins where the upgrade has failed.
func TestAnOlderStoreIsReadFromACopyUntilItChanges(t *testing.T) {
	location, old := newFile(t), must(os.ReadFile(filepath.Join(testkit.Root(), "testdata/home-v1/home/store.db")))
	testkit.Check(t, os.WriteFile(location, old, 0o400))
	s := &Store{database: must(connectSQLite(sqliteURL(location) + "&mode=ro")), label: location, now: time.Now}
	if err := s.migrate(t.Context(), Options{}); !isReadOnly(err) {
		t.Fatalf("the upgrade gives %v", err)
	}
	testkit.Check(t, s.readFromCopy(t.Context(), Options{}))
	wantEqual(t, len(must(s.List(t.Context(), Query{}))), 7)
	if _, err := s.DeleteRelease(t.Context(), "inference"); !isReadOnly(err) {
		t.Errorf("a write gives %v", err)
	}
	wantEqual(t, string(must(os.ReadFile(location))), string(old))

	testkit.Check(t, os.Chtimes(location, time.Time{}, time.Now().Add(time.Hour)))
	if _, err := s.Revision(t.Context()); err == nil || !strings.Contains(err.Error(), "has changed since it was read") {
		t.Errorf("after a change: %v", err)
	}
	testkit.Check(t, s.Close())
	if _, err := os.Stat(s.standIn.dir); err == nil {
		t.Error("the copy was left behind")
	}
}
