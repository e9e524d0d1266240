package store

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func openError(t *testing.T, location string) error {
	t.Helper()
	s, err := Open(t.Context(), location, Options{})
	if err == nil {
		return s.Close()
	}
	return err
}

func testAttestationPolicies(t *testing.T, newLocation locator) {
	s, ctx := newSite(t, newLocation(t)), t.Context()
	for _, p := range [][2]string{{"b", "old"}, {"a'", "package a"}, {"C", ""}, {"b", "package b"}} {
		wantEqual(t, s.PutAttestationPolicy(ctx, p[0], p[1]), nil)
	}
	wantSame(t, must(s.AttestationPolicies(ctx)), []AttestationPolicy{{"C", "", start}, {"a'", "package a", start}, {"b", "package b", start}})
	wantEqual(t, s.DeleteAttestationPolicy(ctx, "b"), nil)
	wantEqual(t, len(must(s.AttestationPolicies(ctx))), 2)
	for _, id := range []string{"b", "c", "\x00"} {
		wantRefusal(t, s.DeleteAttestationPolicy(ctx, id), "no-policy")
	}
	wantFailure(t, s.PutAttestationPolicy(ctx, strings.Repeat("x", maxPolicyID+1), ""), fault.StatusBadInput, "1 to 255 bytes")
	wantFailure(t, s.PutAttestationPolicy(ctx, "x", "\xff"), fault.StatusBadInput, "not UTF-8")
}

func testRevision(t *testing.T, newLocation locator) {
	s, ctx := newSite(t, newLocation(t)), t.Context()
	watcher := newSite(t, s.location)
	moves := func(work func()) bool {
		before := must(watcher.Revision(ctx))
		work()
		return must(watcher.Revision(ctx)) > before
	}
	app := s.add(signed(release("app 1", "a=1"), alice))
	wantSame(t, []bool{
		moves(func() { s.accepts(app) }),
		moves(func() { must(s.Delete(ctx, "a")) }),
		moves(func() { s.pins(s.policy, nil) }),
		moves(func() { wantEqual(t, s.PutAttestationPolicy(ctx, "p", ""), nil) }),
		moves(func() { must(s.Import(ctx, []Change{app}, ImportOptions{DryRun: true})) }),
		moves(func() { s.refuses("policy-pinned", s.add(release("", "a=1"))) }),
	}, []bool{true, true, true, true, false, false})
}

func testNoCreate(t *testing.T, newLocation locator) {
	location := newLocation(t)
	absent := func() bool {
		s := must(Open(t.Context(), location, Options{NoCreate: true}))
		wantEqual(t, len(must(s.List(t.Context(), Query{}))), 0)
		wantEqual(t, s.Close(), nil)
		return s.Absent()
	}
	wantSame(t, []bool{absent(), absent()}, []bool{true, true})
	s := newSite(t, location)
	wantEqual(t, absent(), false)

	// A copy would lose a table that dataTables lacks.
	wantEqual(t, s.read(t.Context(), func(in *tx) error {
		tables := must(query(in, column[string], s.listTables))
		wantSame(t, slices.Sorted(slices.Values(tables)), slices.Sorted(slices.Values(append([]string{"meta", "sessions"}, dataTables...))))
		return nil
	}), nil)
}

func testNewerFormat(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	s.edit(`UPDATE meta SET format_version = 99`)
	const newer = "has format version 99, and this rvctl reads up to 4; upgrade rvctl"
	wantFailure(t, openError(t, s.location), fault.StatusBadInput, newer)
	_, err := s.Revision(t.Context())
	wantFailure(t, err, fault.StatusBadInput, newer)
	_, err = s.Import(t.Context(), []Change{s.add(release("", "a=1"))}, ImportOptions{})
	wantFailure(t, err, fault.StatusBadInput, newer)

	s.edit(`DELETE FROM meta`)
	wantFailure(t, openError(t, s.location), fault.StatusBadInput, "is damaged")
	s.edit(`DROP TABLE meta`)
	wantFailure(t, openError(t, s.location), fault.StatusBadInput, "another program's database")
}

func TestOddPaths(t *testing.T) {
	for _, name := range []string{"a b.db", "a?mode=memory", "a#b", "100%.db", "a%20b", ":memory:", "file:x", "库.db", "-", "new/folder/s.db"} {
		t.Chdir(t.TempDir())
		s := newSite(t, name)
		s.accepts(s.add(release("", "a=1")))
		newSite(t, "./"+name).holds("a=1")
		files := must(os.ReadDir(filepath.Dir(name)))
		if len(files) != 1 || files[0].Name() != filepath.Base(name) {
			t.Errorf("the store %q left the files %v", name, files)
		}
	}
}

func TestWrongLocations(t *testing.T) {
	t.Chdir(t.TempDir())
	const notes = "These are someone's notes, and no database."
	wantEqual(t, os.WriteFile("notes", []byte(notes), 0o600), nil)
	const secret = testserver.PostgresPassword
	for location, want := range map[string]string{
		"notes":                                  "cannot use notes as a store",
		"notes/s.db":                             "not a directory",
		".":                                      "is not a file",
		"mysql://u:" + secret + "@127.0.0.1/x":   "a store is the path",
		"postgres:/u:" + secret + "@127.0.0.1/x": "a store is the path",
		"host=127.0.0.1 password=" + secret:      "a store is the path",
	} {
		wantFailure(t, openError(t, location), fault.StatusBadInput, want)
	}
	wantEqual(t, string(must(os.ReadFile("notes"))), notes)
	wantEqual(t, len(must(os.ReadDir("."))), 1)
}

// An appraisal reads only these, so a name that the query missed would go unchecked.
func TestTheQueryForGuestsFindsEveryNameThatIsForOne(t *testing.T) {
	s, want := newSite(t, newFile(t)), []string{"podvm_PCR03", "pcr8"}
	for _, n := range names.All() {
		if strings.HasSuffix(n.Name, ".") {
			want = append(want, n.Name+"part")
		}
	}
	for _, name := range append(want, "unrelated") {
		s.accepts(s.add(signed(release(name+" 1", name+"=1"), alice)))
	}
	var got []string
	for _, r := range must(s.List(t.Context(), Query{ForGuests: true})) {
		got = append(got, r.Name)
	}
	wantSame(t, slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want)))
}
