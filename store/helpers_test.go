package store

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func TestMain(m *testing.M) {
	if location := os.Getenv(childStore); location != "" {
		os.Exit(runChild(location))
	}
	os.Exit(m.Run())
}

// A locator returns the location of a store that does not exist yet.
type locator func(testing.TB) string

func newFile(t testing.TB) string { return filepath.Join(t.TempDir(), "store.db") }

// suite is what must hold in every database.
var suite = []struct {
	name string
	run  func(*testing.T, locator)
}{
	{"Model", testModel},
	{"Rules", testRules},
	{"ListsTwice", testListsTwice},
	{"KeyRotation", testKeyRotation},
	{"UnnamedPublisher", testUnnamedPublisher},
	{"SharedKey", testSharedKey},
	{"Groups", testGroups},
	{"MergedBundles", testMergedBundles},
	{"DroppedKeysExpiredValues", testDroppedKeysExpiredValues},
	{"HourlyImports", testHourlyImports},
	{"ReleasesByName", testReleasesByName},
	{"Expiry", testExpiry},
	{"History", testHistory},
	{"OddNames", testOddNames},
	{"Recheck", testRecheck},
	{"RecheckTrust", testRecheckTrust},
	{"Pin", testPin},
	{"PinWithdraws", testPinWithdraws},
	{"EditedPin", testEditedPin},
	{"PinByAStranger", testPinByAStranger},
	{"AttestationPolicies", testAttestationPolicies},
	{"Revision", testRevision},
	{"Sessions", testSessions},
	{"NoCreate", testNoCreate},
	{"NewerFormat", testNewerFormat},
	{"TenImporters", testTenImporters},
	{"RacingReplicas", testRacingReplicas},
	{"ConsistentReads", testConsistentReads},
	{"InterruptedWait", testInterruptedWait},
	{"KilledImports", testKilledImports},
}

func runSuite(t *testing.T, newLocation locator) {
	for _, test := range suite {
		t.Run(test.name, func(t *testing.T) { test.run(t, newLocation) })
	}
}

func TestSQLite(t *testing.T) {
	t.Parallel()
	runSuite(t, newFile)
}

func TestPostgres(t *testing.T) {
	t.Parallel()
	runSuite(t, testserver.Postgres(t).NewDatabase)
}

var (
	theLog                      = testbundle.NewLog("log.test")
	alice, aliceNew, bob, admin = testbundle.NewKey(), testbundle.NewKey(), testbundle.NewKey(), testbundle.NewKey()
	start                       = time.Date(2027, time.March, 1, 12, 0, 0, 0, time.UTC)
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func publisher(name string, keys ...testbundle.Key) verify.PublisherRule {
	rule := verify.PublisherRule{Name: name}
	for _, key := range keys {
		rule.Keys = append(rule.Keys, key.PublicPEM())
	}
	return rule
}

func policyOf(publishers ...verify.PublisherRule) *verify.Policy {
	return ownedPolicy([]string{admin.PublicPEM()}, publishers...)
}

func ownedPolicy(owners []string, publishers ...verify.PublisherRule) *verify.Policy {
	return must(verify.NewPolicy(verify.PolicyFile{TrustedRoots: []string{theLog.Root()}, Publishers: publishers, Owners: owners}, ""))
}

// release takes "ID VERSION" or "", and for each value "NAME=CONTENT".
func release(idAndVersion string, values ...string) *manifest.Bundle {
	id, version, _ := strings.Cut(idAndVersion, " ")
	contents := map[string]string{}
	for _, value := range values {
		name, content, _ := strings.Cut(value, "=")
		contents[name] = content
	}
	return testbundle.Release(manifest.Release{ID: id, Version: version}, contents)
}

func signed(b *manifest.Bundle, keys ...testbundle.Key) *manifest.Bundle {
	for _, key := range keys {
		b = key.Sign(b, theLog)
	}
	return b
}

func revocation(b *manifest.Bundle, key testbundle.Key) *manifest.Bundle {
	return signed(testbundle.Revocation(b, "CVE-1"), key)
}

func digestJSON(content string) string { return `"` + testbundle.Digest(content) + `"` }

// A site is a store with a clock and a trust policy, both of which a test may change.
type site struct {
	*Store
	t        *testing.T
	location string
	clock    time.Time
	policy   *verify.Policy
}

func newSite(t *testing.T, location string) *site {
	t.Helper()
	s := &site{t: t, location: location, clock: start, policy: policyOf(publisher("alice", alice), publisher("bob", bob))}
	var err error
	if s.Store, err = Open(t.Context(), location, Options{Now: func() time.Time { return s.clock }}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	return s
}

var lenient = verify.Options{InsecureAllowUnsigned: true, InsecureAllowUnlogged: true}

func (s *site) verified(b *manifest.Bundle) *verify.Verified {
	options := lenient
	options.At = s.clock
	return must(s.policy.Verify(b, options))
}

func (s *site) add(b *manifest.Bundle) Change { return Change{Selection: must(s.verified(b).All())} }

func (s *site) item(b *manifest.Bundle, id string) Change {
	return Change{Selection: must(s.verified(b).Select(verify.Item{ID: id}))}
}

func refresh(c Change) Change {
	c.Refresh = true
	return c
}

func (s *site) accepts(changes ...Change) []Event {
	s.t.Helper()
	events, err := s.Import(s.t.Context(), changes, ImportOptions{})
	if err != nil {
		s.t.Fatal(err)
	}
	return events
}

func (s *site) rollsBack(changes ...Change) {
	s.t.Helper()
	if _, err := s.Import(s.t.Context(), changes, ImportOptions{AllowRollback: true}); err != nil {
		s.t.Fatal(err)
	}
}

// refuses also checks that the refusal changed nothing.
func (s *site) refuses(reason string, changes ...Change) {
	s.t.Helper()
	before := s.dump()
	_, err := s.Import(s.t.Context(), changes, ImportOptions{AllowRollback: reason != "rollback"})
	wantRefusal(s.t, err, reason)
	wantSame(s.t, s.dump(), before)
}

// holds wants exactly these live values, each as "NAME=CONTENT".
func (s *site) holds(values ...string) {
	s.t.Helper()
	var got, want []string
	for _, r := range must(s.List(s.t.Context(), Query{})) {
		got = append(got, r.Name+"="+r.JSON)
	}
	for _, value := range values {
		name, content, _ := strings.Cut(value, "=")
		want = append(want, name+"="+digestJSON(content))
	}
	wantSame(s.t, slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want)))
}

func (s *site) resolved(name string) string {
	return string(Resolve(must(s.List(s.t.Context(), Query{All: true})))[name])
}

const noMatch = `["` + NoMatch + `"]`

// edit changes the database behind the store's back.
func (s *site) edit(statements ...string) {
	s.t.Helper()
	for _, statement := range statements {
		if _, err := s.db.Exec(statement); err != nil {
			s.t.Fatalf("%s: %v", statement, err)
		}
	}
}

// dump returns every row of every table but meta, the same in both databases.
func (s *site) dump() (all []string) {
	s.t.Helper()
	for _, table := range dataTables {
		rows := must(s.db.Query(`SELECT * FROM ` + table))
		cells := make([]any, len(must(rows.Columns())))
		for rows.Next() {
			for i := range cells {
				cells[i] = &cells[i]
			}
			if err := rows.Scan(cells...); err != nil {
				s.t.Fatal(err)
			}
			row := strings.NewReplacer("true", "1", "false", "0").Replace(fmt.Sprint(cells))
			all = append(all, fmt.Sprintf("\n%s %.60q %.8s", table, row, testbundle.Digest(row)))
		}
		if err := rows.Err(); err != nil {
			s.t.Fatal(err)
		}
	}
	slices.Sort(all)
	return all
}

func (s *site) recheck(o RecheckOptions) (findings []string) {
	s.t.Helper()
	for _, f := range must(s.Recheck(s.t.Context(), s.policy, o)).Findings {
		findings = append(findings, fmt.Sprintf("%s %s: %s", f.Reason, f.Record.Name, f.Detail))
	}
	return findings
}

func (s *site) passesRecheck() {
	s.t.Helper()
	wantSame(s.t, s.recheck(RecheckOptions{Verify: lenient}), nil)
}

func wantSame[T comparable](t *testing.T, got, want []T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("got  %v\nwant %v", got, want)
	}
}

func wantEqual[T comparable](t *testing.T, got, want T) {
	t.Helper()
	wantSame(t, []T{got}, []T{want})
}

func wantRefusal(t *testing.T, err error, reason string) {
	t.Helper()
	if fault.Reason(err) != reason {
		t.Fatalf("got %v, want the refusal %q", err, reason)
	}
}

func wantFailure(t *testing.T, err error, status int, text string) {
	t.Helper()
	if fault.Status(err) != status || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), testserver.PostgresPassword) {
		t.Fatalf("got status %d, %v; want %d, %q and no password", fault.Status(err), err, status, text)
	}
}
