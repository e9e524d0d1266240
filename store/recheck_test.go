package store

import (
	"bytes"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/verify"
)

func testRecheck(t *testing.T, newLocation locator) {
	// covertly edits the value named a, and its history to match.
	covertly := func(set string) []string {
		return []string{`UPDATE reference_values SET ` + set + ` WHERE name = 'a'`, `UPDATE history SET ` + set + ` WHERE name = 'a'`}
	}
	row := func(set string) []string { return covertly(set)[:1] }
	evidence := func(set string) []string { return []string{`UPDATE evidence SET ` + set + ` WHERE release_id = 'app'`} }
	const (
		differs    = "edited a: the row is not as its history left it"
		notSigned  = "edited a: the value is not in its bundle"
		badRelease = "edited a: the release on record is not"
		badSigners = "edited a: the signers or log entries on record are not"
		badBundle  = "edited a: the stored bundle is missing or"
		appBundle  = `digest IN (SELECT bundle FROM evidence WHERE release_id = 'app')`
	)
	good, revoked, replaced := signed(release("app 2", "a=2"), alice), release("lib 1", "r=1"), release("", "p=1")
	for name, c := range map[string]struct {
		edits []string
		want  string
	}{
		"value":              {row(`value = '"00"'`), differs},
		"name":               {row(`name = 'z'`), "edited z: the row is not as"},
		"expiry":             {row(`expires = expires + 1`), differs},
		"state":              {row(`withdrawn = 'deleted'`), differs},
		"removed row":        {[]string{`DELETE FROM reference_values WHERE name = 'a'`}, "edited a: the row was removed"},
		"removed last value": {[]string{`DELETE FROM reference_values WHERE name = 'r'`}, "edited r: the row was removed"},
		"added row": {[]string{`INSERT INTO reference_values SELECT 99, name, source_key, '"00"', algorithm, bare, payload,
			release_id, version_key, evidence, expires, 'live', kind, form FROM reference_values WHERE name = 'a'`}, differs},
		"revived row": {[]string{`UPDATE reference_values SET withdrawn = '' WHERE name = 'r'`}, "edited r: the row is not as"},
		"revived with its history": {[]string{`UPDATE reference_values SET withdrawn = '' WHERE name = 'r'`,
			`DELETE FROM history WHERE name = 'r' AND action = 'withdrawn'`}, "revoked r: the release was revoked: CVE-1"},
		"value with its history":     {covertly(`value = '"00"'`), notSigned},
		"key with its history":       {covertly(`source_key = 'z'`), notSigned},
		"algorithm with its history": {covertly(`algorithm = 'sha384'`), notSigned},
		"kind with its history":      {covertly(`kind = 'initdata'`), notSigned},
		"form with its history":      {covertly(`form = 'pcr8'`), notSigned},
		"bareness with its history":  {covertly(`bare = TRUE`), notSigned},
		"payload with its history":   {covertly(`payload = 'sha256:00'`), badRelease},
		"release with its history":   {covertly(`release_id = 'z'`), badRelease},
		"version with its history":   {covertly(`version_key = '9 '`), badRelease},
		"expiry with its history":    {covertly(`expires = expires + 1`), "edited a: the expiry on record"},
		"evidence's version":         {evidence(`release_version = '9'`), badRelease},
		"evidence's mark":            {evidence(`insecure = 'unlogged'`), badSigners},
		"evidence's signer":          {evidence(`signers = REPLACE(signers, 'sha256:', 'sha256:0')`), badSigners},
		"evidence's log entry":       {evidence(`signers = REPLACE(signers, '"index":', '"index":1')`), badSigners},
		"evidence with no signer":    {evidence(`signers = '[]'`), badSigners},
		"evidence that is no JSON":   {evidence(`signers = '{'`), badSigners},
		"evidence's publisher":       {evidence(`publisher = 77`), "untrusted-signer a"},
		"removed evidence":           {[]string{`DELETE FROM evidence WHERE release_id = 'app'`}, badBundle},
		"bundle":                     {[]string{`UPDATE bundles SET content = content || ' ' WHERE ` + appBundle}, badBundle},
		"removed bundle":             {[]string{`DELETE FROM bundles WHERE ` + appBundle}, badBundle},
		"revocation's bundle":        {[]string{`UPDATE bundles SET content = '{}' WHERE content LIKE '%revocation%'`}, "edited : the stored bundle is not"},
		"removed floor":              {[]string{`DELETE FROM floors`}, "edited : the minimum version"},
		"lowered floor":              {[]string{`UPDATE floors SET version = '1'`}, "edited : the minimum version"},
		"removed revocation":         {[]string{`DELETE FROM barred WHERE state = 'revoked'`}, "edited : the store no longer refuses this payload, which was revoked"},
		"removed replacement":        {[]string{`DELETE FROM barred WHERE state = 'replaced'`}, "edited : the store no longer refuses this payload, which was replaced"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, newLocation(t))
			s.accepts(s.add(signed(replaced, alice)), refresh(s.add(signed(release("", "p=2"), alice))), s.add(signed(revoked, alice)),
				s.add(revocation(revoked, alice)), refresh(s.add(good)))
			s.passesRecheck()
			s.edit(c.edits...)
			s.accepts(s.add(signed(release("", "later=1"), bob))) // which must not cover the edit

			edited := s.dump()
			findings := s.recheck(RecheckOptions{})
			if !slices.ContainsFunc(findings, func(f string) bool { return strings.HasPrefix(f, c.want) }) {
				t.Fatalf("got %q, want %q", findings, c.want)
			}
			wantSame(t, s.dump(), edited)
			wantSame(t, s.recheck(RecheckOptions{Prune: true}), findings)
			s.passesRecheck()
			if got := s.resolved("a"); got != noMatch && got != "["+digestJSON("2")+"]" {
				t.Errorf("after pruning, a policy sees %q", got)
			}
			wantEqual(t, s.resolved("r"), noMatch)

			s.refuses("revoked", s.add(signed(revoked, alice)))
			s.refuses("rollback", s.add(signed(replaced, alice)))
			s.refuses("rollback", s.add(signed(release("app 1", "a=1"), alice)))
			s.accepts(s.add(good))
			s.holds("a=2", "p=2", "later=1")
			s.passesRecheck()
		})
	}
}

func testRecheckTrust(t *testing.T, newLocation locator) {
	s := newSite(t, newLocation(t))
	s.accepts(s.add(signed(release("app 1", "a=1", "b=1"), alice)), s.add(signed(release("lib 1", "c=1"), alice, bob)))
	narrow, quorum := publisher("alice", alice), publisher("alice", alice, aliceNew)
	narrow.Names, quorum.Threshold = []string{"a", "c"}, new(2)
	otherLog := publisher("bob", bob)
	otherLog.TrustedRoots = []string{testbundle.NewLog("other.test").Root()}
	reasons := func(o RecheckOptions) string {
		var all []string
		for _, finding := range s.recheck(o) {
			all = append(all, strings.Split(finding, ":")[0])
		}
		return strings.Join(all, ", ")
	}
	for want, publishers := range map[string][]verify.PublisherRule{
		"": {publisher("renamed", alice), publisher("", bob)},
		"untrusted-signer a, untrusted-signer b, untrusted-signer c": {publisher("bob", bob)},
		"untrusted-signer c":                           {publisher("alice", alice), otherLog},
		"name-not-allowed b":                           {narrow, publisher("bob", bob)},
		"threshold a, threshold b, untrusted-signer c": {quorum, publisher("bob", bob)},
	} {
		s.policy = policyOf(publishers...)
		wantEqual(t, reasons(RecheckOptions{}), want)
	}

	s.policy = policyOf(narrow, publisher("bob", bob))
	s.accepts(s.add(release("", "d=1")), s.add(bob.Sign(release("", "e=1"))))
	wantEqual(t, reasons(RecheckOptions{Verify: lenient}), "name-not-allowed b")
	wantEqual(t, reasons(RecheckOptions{Prune: true}), "name-not-allowed b, no-signature d, no-log-entry e")
	s.holds("a=1", "c=1", "c=1")
	wantEqual(t, s.resolved("b"), noMatch)
}

// One changed bit in an index would hide a value from its revocation.
func TestRecheckFindsAndMendsADamagedIndex(t *testing.T) {
	location, app := newFile(t), release("app 1", "a=1")
	s := newSite(t, location)
	s.accepts(s.add(signed(app, alice)))
	var page, size int
	testkit.Check(t, s.db.QueryRow(`SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'values_by_payload'`).Scan(&page, &size))
	testkit.Check(t, s.Close())
	file := must(os.ReadFile(location))
	index := file[(page-1)*size:][:size]
	index[bytes.Index(index, []byte(app.Digest()))] ^= 1
	testkit.Check(t, os.WriteFile(location, file, 0o600))

	s = newSite(t, location)
	_, err := s.Recheck(t.Context(), s.policy, RecheckOptions{})
	wantRefusal(t, err, "damaged")
	wantEqual(t, len(s.recheck(RecheckOptions{Prune: true})), 0)
	s.accepts(s.add(revocation(app, alice)))
	s.holds()
}
