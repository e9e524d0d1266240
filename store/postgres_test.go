package store

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

const password = testserver.PostgresPassword

func TestPostgresServer(t *testing.T) {
	t.Parallel()
	server := testserver.Postgres(t)
	t.Run("WrongURLs", func(t *testing.T) { testWrongURLs(t, server.NewDatabase(t)) })
	t.Run("Schemas", func(t *testing.T) { testSchemas(t, server.NewDatabase(t)) })
	t.Run("Copy", func(t *testing.T) { testCopy(t, server) })
	t.Run("CopyAllOrNothing", func(t *testing.T) { testCopyAllOrNothing(t, server) })
	t.Run("Outage", func(t *testing.T) { testOutage(t, server) }) // last, as the restarted server ends with it
}

func testWrongURLs(t *testing.T, url string) {
	for location, want := range map[string]string{
		strings.Replace(url, password, password+"2", 1):                                       "password authentication failed",
		strings.Replace(url, ":"+password, "", 1) + "&password=" + password + "2":             "password authentication failed",
		strings.Replace(url, "/store", "/absent", 1):                                          "does not exist",
		url + "&search_path=absent":                                                           "no schema has been selected",
		strings.Replace(url, "disable", "perhaps", 1):                                         "sslmode is invalid",
		strings.Replace(url, password, "x@"+password, 1):                                      "is ambiguous",
		strings.Replace(url, password, "1/"+password, 1):                                      "is ambiguous",
		strings.Replace(url, password, "%zz"+password, 1):                                     "percent-encode its password",
		strings.Replace(url, ":"+password, "", 1) + "&password=x&" + password + "&sslmode=%z": "percent-encode its password",
	} {
		wantFailure(t, openError(t, location), fault.StatusBadInput, want)
	}
}

func FuzzWithoutPassword(f *testing.F) {
	for _, seed := range []string{"", "@", "/", "?", "#", ":", "%", "&", "=", "\n", "?a=@"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, form := range []string{"postgres://u:%s@db.test/x", "postgres://u@db.test/x?password=%s", "postgres://u@db.test/x?a=b&sslpassword=%s"} {
			if label, err := withoutPassword(fmt.Sprintf(form, password+text+password)); strings.Contains(fmt.Sprint(label, err), password) {
				t.Errorf("got %q, %v", label, err)
			}
		}
	})
}

func testSchemas(t *testing.T, url string) {
	s := newSite(t, url)
	s.accepts(s.add(release("", "a=1")))
	s.edit(`CREATE SCHEMA staging`)
	newSite(t, url+"&search_path=staging").holds()
	s.holds("a=1")
}

func testOutage(t *testing.T, server *testserver.PostgresServer) {
	s := newSite(t, server.NewDatabase(t))
	s.accepts(s.add(signed(release("app 1", "a=1"), alice)))
	next := refresh(s.add(signed(release("app 2", "a=2"), alice)))
	wantFailure(t, s.write(t.Context(), func(in *tx) error {
		wantEqual(t, in.exec(`DELETE FROM reference_values`), nil)
		server.Stop()
		return nil
	}), fault.StatusUnfinished, "the store postgres://rvctl@127.0.0.1")

	_, listErr := s.List(t.Context(), Query{})
	_, revisionErr := s.Revision(t.Context())
	_, importErr := s.Import(t.Context(), []Change{next}, ImportOptions{})
	for _, err := range []error{listErr, revisionErr, importErr, openError(t, s.location)} {
		wantFailure(t, err, fault.StatusUnfinished, "the store postgres://rvctl@127.0.0.1")
	}

	server.Start(t)
	s.holds("a=1")
	s.accepts(next)
	s.holds("a=2")
}

// filled returns a store with a row in every table.
func filled(t *testing.T, location string) *site {
	s := newSite(t, location)
	bad := release("lib 1", "b=1")
	s.accepts(s.add(release("", "unsigned=1")), s.add(signed(release("app 1", "a=1"), alice)), s.add(signed(bad, bob)))
	s.accepts(refresh(s.add(signed(release("app 2", "a=2"), alice))), s.add(revocation(bad, bob)))
	s.pins(s.policy, nil)
	s.pins(policyOf(publisher("alice", alice, aliceNew), publisher("bob", bob)), &admin)
	wantEqual(t, s.PutAttestationPolicy(t.Context(), "default", "package policy"), nil)
	s.edit(`INSERT INTO checkpoints VALUES ('log.test', 'a signed note')`,
		`UPDATE reference_values SET bare = TRUE WHERE name = 'b'`, `UPDATE history SET bare = TRUE WHERE name = 'b'`)
	return s
}

func testCopy(t *testing.T, server *testserver.PostgresServer) {
	source := filled(t, newFile(t))
	want := source.dump()
	for _, location := range []string{server.NewDatabase(t), server.NewDatabase(t), newFile(t), newFile(t)} {
		target := newSite(t, location)
		target.policy = source.policy
		wantEqual(t, must(source.CopyTo(t.Context(), target.Store)), Copied{Values: 4, Bundles: 5, Events: 9})
		wantSame(t, target.dump(), want)
		wantSame(t, target.recheck(RecheckOptions{}), nil)
		target.refuses("rollback", target.add(signed(release("app 1", "a=1"), aliceNew)))
		target.refuses("revoked", target.add(signed(release("lib 1", "b=1"), bob)))
		for _, from := range []*site{source, target} {
			_, err := from.CopyTo(t.Context(), target.Store)
			wantRefusal(t, err, "not-empty")
		}
		source = target
	}
	source.accepts(source.add(signed(release("app 3", "a=3"), alice)))
	source.holds("a=2", "a=3")
}

func testCopyAllOrNothing(t *testing.T, server *testserver.PostgresServer) {
	source, target := filled(t, newFile(t)), newSite(t, server.NewDatabase(t))
	target.edit(`ALTER TABLE checkpoints ADD CHECK (origin = '')`) // the last table fails
	_, err := source.CopyTo(t.Context(), target.Store)
	wantFailure(t, err, fault.StatusUnfinished, "check constraint")
	wantSame(t, target.dump(), nil)

	wantEqual(t, target.PutAttestationPolicy(t.Context(), "only", "package policy"), nil)
	_, err = source.CopyTo(t.Context(), target.Store)
	wantRefusal(t, err, "not-empty")
}
