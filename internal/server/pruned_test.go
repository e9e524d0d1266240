package server

import (
	"database/sql"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
)

func TestAStoreIsServedAfterAnEditedBundleIsPruned(t *testing.T) {
	s := newSite(t)
	s.imports(s.release("1.0", "proxy", "one"), s.release("2.0", "agent", "two"))
	db := must(sql.Open("sqlite", s.Store))
	must(db.Exec(`UPDATE bundles SET content = content || ' ' WHERE digest IN (SELECT bundle FROM evidence WHERE release_version = '1.0')`))
	check(t, db.Close(), s.withStore(func(st *store.Store) error {
		_, err := st.Recheck(s.ctx, s.policy, store.RecheckOptions{Prune: true})
		return err
	}))
	s.start().serves(`{"agent":` + digests("two") + `,"proxy":` + withdrawn + `}`)
}

func TestALiveValueIsNotLoadedWithoutItsBundle(t *testing.T) {
	s := newSite(t)
	s.imports(s.release("1.0", "proxy", "one"))
	db := must(sql.Open("sqlite", s.Store))
	must(db.Exec(`DELETE FROM bundles`))
	check(t, db.Close())
	err := s.withStore(func(st *store.Store) error {
		_, err := site.Load(s.ctx, st, site.Kinds{})
		return err
	})
	if err == nil || !strings.Contains(err.Error(), "the store has no bundle") {
		t.Errorf("got %v", err)
	}
}
