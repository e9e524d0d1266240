package server

import (
	"database/sql"
	"testing"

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
