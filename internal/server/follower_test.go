package server

import (
	"database/sql"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/trustee/rvpspb"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

// client is for tests that need many queries.
func (r *replica) client() func(name string) (string, error) {
	conn := must(grpc.NewClient(r.grpc, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	r.Cleanup(func() { check(r.TB, conn.Close()) })
	client := rvpspb.NewReferenceValueProviderServiceClient(conn)
	return func(name string) (string, error) {
		response, err := client.QueryReferenceValue(r.ctx, &rvpspb.ReferenceValueQueryRequest{ReferenceValueId: name})
		return response.GetReferenceValueResults(), err
	}
}

// keepQuerying fails the test unless every answer is want. stop returns how many there were.
func (r *replica) keepQuerying(name, want string) (stop func() int64) {
	var stopped atomic.Bool
	var answers atomic.Int64
	var group sync.WaitGroup
	for range 4 {
		query := r.client()
		group.Go(func() {
			for ; !stopped.Load(); time.Sleep(2 * time.Millisecond) {
				if got, err := query(name); got != want || err != nil {
					r.Errorf("got %q, %v", got, err)
					return
				}
				answers.Add(1)
			}
		})
	}
	stop = func() int64 {
		stopped.Store(true)
		group.Wait()
		return answers.Load()
	}
	r.Cleanup(func() { stop() })
	return stop
}

// The sleeps below are no guesses: a query that starts a second after a commit
// must see it, and on a slow machine waits until it does.

func TestAnotherProcessesImportIsSeenWithinASecond(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	r := s.start()
	release := s.release("1.0", "proxy", "one")
	s.imports(release)
	time.Sleep(time.Second)
	r.serves(`{"proxy":` + digests("one") + `}`)
	s.imports(s.sign(testbundle.Revocation(release, "a flaw")))
	time.Sleep(time.Second)
	r.serves(`{"proxy":` + withdrawn + `}`)
}

func TestValueExpiresWithoutAWrite(t *testing.T) {
	s := newSite(t)
	first := time.Now().Add(time.Hour).Truncate(time.Second)
	second := first.Add(time.Hour)
	s.imports(
		s.sign(testbundle.Release(manifest.Release{ID: "app", Version: "1", Expires: first}, map[string]string{"proxy": "one"})),
		s.sign(testbundle.Release(manifest.Release{ID: "app", Version: "2", Expires: second}, map[string]string{"proxy": "two"})))
	snapshot := must(s.start().server.follower.Current(s.ctx))
	for _, step := range []struct {
		at   time.Time
		want string
	}{
		{first.Add(-1), digests("one", "two")}, {first, digests("two")}, {second.Add(-1), digests("two")}, {second, withdrawn},
	} {
		if one, all := snapshot.Value("proxy", step.at), snapshot.AllValues(step.at); one != step.want || all != `{"proxy":`+step.want+`}` {
			t.Errorf("at %v: got %s and %s, want %s", step.at, one, all, step.want)
		}
	}
}

func TestExpiryReachesEveryAPI(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	r := s.start()
	r.asAdmin().curl("POST /policy", upload("default", "package policy\nexecutables := 3 if "+
		quote(testbundle.Digest("one"))+" in data.reference.proxy\nelse := 97"), 200)
	expires := time.Now().Add(5 * time.Second).Truncate(time.Second)
	s.imports(s.sign(testbundle.Release(manifest.Release{ID: "app", Version: "1", Expires: expires}, map[string]string{"proxy": "one"})))
	r.becomes("GET /api/rvps/query/proxy", 200)
	r.curl("GET /api/rvps/query", "", 200)
	r.curl(attest, request("sample", sampleEvidence(""), ""), 200)

	time.Sleep(time.Until(expires))
	r.curl("GET /api/rvps/query/proxy", "", 200, withdrawn)
	r.serves(`{"proxy":` + withdrawn + `}`)
	r.judges(request("sample", sampleEvidence(""), ""), "contraindicated")
}

func TestNoQueryFailsWhileImportsRun(t *testing.T) {
	s := newSite(t)
	s.imports(s.release("0", "proxy", "one"))
	r := s.start()
	stop := r.keepQuerying("proxy", digests("one"))
	for i := range 10 {
		s.imports(s.release(fmt.Sprint(i, ".1"), fmt.Sprint("outside", i), "x"))
		r.asAdmin().curl(register, registration("bundle", testbundle.File(s.release(fmt.Sprint(i, ".2"), fmt.Sprint("inside", i), "x"))), 200)
		r.curl(fmt.Sprint("GET /api/rvps/query/inside", i), "", 200)
	}
	if stop() == 0 {
		t.Error("no query ran")
	}
}

// A long import spills its changes to the file, and from then on has this lock.
func TestQueriesGoOnWhileAWriterLocksSQLite(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.imports(s.release("1.0", "proxy", "one"))
	r := s.start()
	db := must(sql.Open("sqlite", "file:"+s.Store+"?_txlock=exclusive&_pragma=busy_timeout(30000)"))
	defer func() { check(t, db.Close()) }()
	writer := must(db.Begin())
	defer func() { _ = writer.Rollback() }()
	must(writer.Exec(`UPDATE meta SET revision = revision + 1`))
	must(writer.Exec(`UPDATE reference_values SET withdrawn = $1`, string(store.Revoked)))

	stop := r.keepQuerying("proxy", digests("one"))
	time.Sleep(6 * time.Second) // longer than SQLite waits for a lock
	r.serves(`{"proxy":` + digests("one") + `}`)
	r.curl("GET /healthz", "", 200)
	r.judges(request("sample", sampleEvidence(""), ""), "warning")
	stop()

	check(t, writer.Commit())
	eventually(t, "the follower has the lock", func() bool { return !r.server.follower.State().Locked })
	r.serves(`{"proxy":` + withdrawn + `}`)
}

func (r *replica) isDown() {
	r.Helper()
	r.becomes("GET /healthz", 503)
	r.curl("GET /api/rvps/query", "", 503, `"reason":"store-unavailable"`)
	r.curl("GET /policy", "", 503)
	r.curl(attest, request("sample", sampleEvidence(""), ""), 503, `"retryable":true`)
	r.asAdmin().curl("DELETE /api/rvps/delete/proxy", "", 503)
	r.grpcurl(rvpsAPI+"QueryReferenceValue", `{"reference_value_id":"proxy"}`, "Unavailable")
	r.grpcurl("grpc.health.v1.Health/Check", "{}", "OK", "NOT_SERVING")
	r.curl("GET /metrics", "", 200, "rvctl_store_up 0")
}

func TestSQLiteFileIsRemovedAndReplaced(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.imports(s.release("1.0", "proxy", "one"))
	r, path := s.start(), s.Store
	replace := func(content string) { // with a store of the same revision
		s.Store = path + ".new"
		s.imports(s.release("1.0", "proxy", content))
		check(t, os.Rename(s.Store, path))
	}

	replace("two")
	time.Sleep(time.Second)
	r.serves(`{"proxy":` + digests("two") + `}`)

	check(t, os.Remove(path))
	r.isDown()
	replace("three")
	r.becomes("GET /healthz", 200)
	r.serves(`{"proxy":` + digests("three") + `}`)
}
