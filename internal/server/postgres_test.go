package server

import (
	"fmt"
	"io"
	"net"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
)

func TestReplicasOnPostgres(t *testing.T) {
	t.Parallel()
	postgres := testserver.Postgres(t)
	newSiteOn := func(t *testing.T) *fixture {
		s := newSite(t)
		s.Store = postgres.NewDatabase(t)
		return s
	}

	t.Run("importing at once keeps the rules", func(t *testing.T) {
		s := newSiteOn(t)
		replicas := []*replica{s.start().asAdmin(), s.start().asAdmin()}
		doomed := s.sign(testbundle.Release(manifest.Release{ID: "other", Version: "1"}, map[string]string{"doomed": "x"}))
		s.imports(doomed)
		bodies := map[string]string{
			registration("bundle", testbundle.File(doomed)):                                          register,
			registration("bundle", testbundle.File(s.sign(testbundle.Revocation(doomed, "a flaw")))): register,
		}
		for version := range 6 {
			v := fmt.Sprint(version + 1)
			bodies[list(listItem("proxy", v, "refresh", "file", s.file(s.release(v, "proxy", v))))] = setList
		}
		var group sync.WaitGroup
		for body, route := range bodies {
			for _, r := range replicas {
				group.Go(func() {
					status, reply := r.tryCurl(route, body)
					if status != 200 && !strings.Contains(reply, `"reason":"rollback"`) && !strings.Contains(reply, `"reason":"revoked"`) {
						t.Errorf("got %d %s", status, reply)
					}
				})
			}
		}
		group.Wait()
		replicas[0].curl("POST /policy", upload("default", "package policy\nexecutables := 3"), 200)

		time.Sleep(time.Second)
		for _, r := range replicas {
			r.serves(`{"doomed":` + withdrawn + `,"proxy":` + digests("6") + `}`)
			r.curl(register, registration("bundle", testbundle.File(doomed)), 400, `"reason":"revoked"`)
			r.judges(request("sample", sampleEvidence(""), ""), "affirming")
		}
	})

	t.Run("a replica that is cut off misses no revocation", func(t *testing.T) {
		s := newSiteOn(t)
		release := s.release("1.0", "proxy", "one")
		s.imports(release)
		connected := s.start().asAdmin()
		var link *sync.RWMutex
		s.Store, link = throughLink(t, s.Store)
		cutOff := s.start()
		cutOff.serves(`{"proxy":` + digests("one") + `}`)

		link.Lock()
		restore := sync.OnceFunc(link.Unlock)
		defer restore()
		connected.curl(register, registration("bundle", testbundle.File(s.sign(testbundle.Revocation(release, "a flaw")))), 200)
		time.Sleep(time.Second)
		cutOff.curl("GET /api/rvps/query", "", 503, "store-unavailable")
		cutOff.isDown()

		restore()
		cutOff.becomes("GET /healthz", 200)
		cutOff.serves(`{"proxy":` + withdrawn + `}`)
	})

	t.Run("the database crashes and comes back", func(t *testing.T) {
		s := newSiteOn(t)
		s.imports(s.release("1.0", "proxy", "one"))
		replicas := []*replica{s.start(), s.start()}
		postgres.Stop()
		for _, r := range replicas {
			r.isDown()
		}
		postgres.Start(t)
		for _, r := range replicas {
			r.becomes("GET /healthz", 200)
			r.serves(`{"proxy":` + digests("one") + `}`)
			r.asAdmin().curl("DELETE /api/rvps/delete/absent", "", 200)
		}
		replicas[0].contains("the log", s.logged.String(), []string{"the store cannot be read", "the store can be read again"})
		if strings.Contains(s.logged.String(), testserver.PostgresPassword) {
			t.Error("the log has the database's password")
		}
	})
}

// throughLink returns a URL that reaches the database through a relay. While link
// is locked, the relay passes nothing on and closes nothing, like a broken network.
func throughLink(t *testing.T, database string) (relayed string, link *sync.RWMutex) {
	link = &sync.RWMutex{}
	u, listener := must(url.Parse(database)), must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { check(t, listener.Close()) })
	relay := func(to, from net.Conn) {
		defer to.Close()
		_, _ = io.Copy(heldWriter{to, link}, from)
	}
	target := u.Host
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			if server, err := net.Dial("tcp", target); err == nil {
				go relay(server, client)
				go relay(client, server)
			}
		}
	}()
	u.Host = listener.Addr().String()
	return u.String(), link
}

type heldWriter struct {
	to   io.Writer
	link *sync.RWMutex
}

func (w heldWriter) Write(p []byte) (int, error) {
	w.link.RLock()
	defer w.link.RUnlock()
	return w.to.Write(p)
}
