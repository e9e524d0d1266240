package oci

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func useDockerConfig(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.json")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	t.Setenv("DOCKER_CONFIG", filepath.Dir(path))
	return path
}

func TestLogins(t *testing.T) {
	registry := testserver.RegistryWithLogin(t, "ci", "secret")
	ref := "oci://" + registry.Host + "/app"

	// A program that speaks Docker's credential helper protocol.
	bin := t.TempDir()
	calls := filepath.Join(bin, "calls")
	helper := fmt.Sprintf(`#!/bin/sh
echo >> '%s'
[ "$1 $(cat)" = "get %s" ] || { echo "credentials not found in native keychain"; exit 1; }
echo '{"Username":"ci","Secret":"secret"}'
`, calls, registry.Host)
	must(t, os.WriteFile(filepath.Join(bin, "docker-credential-test"), []byte(helper), 0o700))
	must(t, os.WriteFile(filepath.Join(bin, "docker-credential-locked"), []byte("#!/bin/sh\necho the keychain is locked; exit 1\n"), 0o700))
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))

	works := func() {
		t.Helper()
		must(t, CheckPush(t.Context(), ref))
		push(t, ref, document("abc"))
		wantDocument(t, ref, document("abc"))
	}
	fails := func(words ...string) {
		t.Helper()
		wantError(t, CheckPush(t.Context(), ref), unreadable, words...)
		_, err := Push(t.Context(), ref, document("abc"))
		wantError(t, err, unreadable, words...)
		_, err = Pull(t.Context(), ref)
		wantError(t, err, unreadable, words...)
	}

	t.Setenv("DOCKER_CONFIG", registry.DockerConfig(t, "ci", "secret"))
	works()
	useDockerConfig(t, `{"credsStore":"test"}`)
	works()
	useDockerConfig(t, fmt.Sprintf(`{"credsStore":"absent","credHelpers":{%q:"test"}}`, registry.Host))
	works()
	if data, _ := os.ReadFile(calls); len(data) != 2 {
		t.Errorf("the helper ran %d times, want once for each configuration", len(data))
	}

	t.Setenv("DOCKER_CONFIG", registry.DockerConfig(t, "ci", "wrong"))
	fails("refused the login", "docker login "+registry.Host)
	fails(useDockerConfig(t, `{}`), "has no login")
	fails(useDockerConfig(t, `{"credsStore":"absent"}`), "docker-credential-absent", "not on PATH")
	fails(useDockerConfig(t, `{"credsStore":"locked"}`), "the keychain is locked")
	fails(useDockerConfig(t, `{"auths":`), "cannot read")
}

func TestRegistryDown(t *testing.T) {
	registry := testserver.Registry(t)
	registry.Stop()
	ref := "oci://" + registry.Host + "/app"
	wantError(t, CheckPush(t.Context(), ref), unfinished, "connection refused")
	_, err := Pull(t.Context(), ref)
	wantError(t, err, unfinished, "connection refused")
}

// A fakeRegistry serves a layout folder, unless lie answers first.
type fakeRegistry struct {
	ref         string
	folder      layout
	connections atomic.Int32
}

func newFakeRegistry(t *testing.T, lie func(w http.ResponseWriter, r *http.Request) bool) *fakeRegistry {
	t.Helper()
	useDockerConfig(t, `{"credsStore":"absent"}`)
	f := &fakeRegistry{folder: layout{t.TempDir()}}
	latest := push(t, "oci-layout://"+f.folder.dir, document("abc"))
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if lie(w, r) {
			return
		}
		sum, err := digest.Parse(strings.Replace(filepath.Base(r.URL.Path), "latest", latest, 1))
		if err != nil || strings.Contains(r.URL.Path, "/referrers/") {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", ocispec.MediaTypeImageManifest)
		http.ServeFile(w, r, f.folder.blobPath(sum))
	}))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			f.connections.Add(1)
		}
	}
	server.Start()
	t.Cleanup(server.Close)
	f.ref = "oci://" + server.Listener.Addr().String() + "/app"
	return f
}

// on answers the requests whose path holds part.
func on(part string, answer http.HandlerFunc) func(http.ResponseWriter, *http.Request) bool {
	return func(w http.ResponseWriter, r *http.Request) bool {
		if !strings.Contains(r.URL.Path, part) {
			return false
		}
		answer(w, r)
		return true
	}
}

func status(code int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}

// reply sends body, under a Content-Length and digest that need not be true.
func reply(body string, size int, sum digest.Digest) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", ocispec.MediaTypeImageManifest)
		w.Header().Set("Content-Length", strconv.Itoa(size))
		w.Header().Set("Docker-Content-Digest", sum.String())
		fmt.Fprint(w, body)
	}
}

func TestLyingAndFailingRegistries(t *testing.T) {
	abc := digest.FromString("abc")
	huge := fmt.Sprintf(`{"schemaVersion":2,"layers":[{"digest":%q,"size":%d}]}`, abc, maxDocumentSize+1)
	for name, c := range map[string]struct {
		part   string
		answer http.HandlerFunc
		status int
		reason string
	}{
		"5xx":            {"/manifests/", status(503), unfinished, "503"},
		"cut short":      {"/blobs/", reply("a", 3, abc), unfinished, "unexpected EOF"},
		"other layer":    {"/blobs/", reply("abd", 3, abc), unreadable, "does not match its digest"},
		"other manifest": {"/manifests/", reply("{}", 2, abc), unreadable, "does not match its digest"},
		"web page":       {"/manifests/", reply("abc", 3, abc), unreadable, "not an OCI manifest"},
		"huge headers":   {"/manifests/", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Padding", strings.Repeat("a", 300<<10)) }, unfinished, "headers exceeded 262144"},
		"huge manifest":  {"/manifests/", reply("", maxManifestSize+1, abc), unreadable, "limit of 4 MiB"},
		"huge layer":     {"/manifests/", reply(huge, len(huge), digest.FromString(huge)), unreadable, "limit of 32 MiB"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := Pull(t.Context(), newFakeRegistry(t, on(c.part, c.answer)).ref)
			wantError(t, err, c.status, c.reason)
		})
	}
	wantError(t, CheckPush(t.Context(), newFakeRegistry(t, on("/uploads/", status(500))).ref), unfinished, "500")
	wantError(t, CheckPush(t.Context(), newFakeRegistry(t, on("/uploads/", status(405))).ref), unreadable, "405")
}

func useBase(t *testing.T, base http.RoundTripper) {
	usual := sharedTransport
	sharedTransport = newTransport(base)
	t.Cleanup(func() { sharedTransport = usual })
}

func TestStalledReply(t *testing.T) {
	useBase(t, newBase(200*time.Millisecond))
	for _, sendHeader := range []bool{false, true} {
		f := newFakeRegistry(t, on("/blobs/", func(w http.ResponseWriter, r *http.Request) {
			if sendHeader {
				w.(http.Flusher).Flush()
			}
			<-r.Context().Done()
		}))
		_, err := Pull(t.Context(), f.ref)
		wantError(t, err, unfinished, "timeout")
	}
}

// Public registries hand a token to anyone, and the missing helper must not matter.
func TestAnonymousPullsShareOneTokenAndConnection(t *testing.T) {
	var tokens atomic.Int32
	f := newFakeRegistry(t, func(w http.ResponseWriter, r *http.Request) bool {
		switch {
		case r.URL.Path == "/token":
			tokens.Add(1)
			fmt.Fprint(w, `{"token":"anyone"}`)
		case r.Header.Get("Authorization") != "Bearer anyone":
			w.Header().Set("WWW-Authenticate", `Bearer realm="http://`+r.Host+`/token",scope="repository:app:pull"`)
			w.WriteHeader(http.StatusUnauthorized)
		default:
			return false
		}
		return true
	})
	for range 50 {
		wantDocument(t, f.ref, document("abc"))
	}
	if tokens.Load() != 1 || f.connections.Load() > 5 {
		t.Errorf("50 pulls took %d tokens and %d connections", tokens.Load(), f.connections.Load())
	}
}

func TestReferrersAPI(t *testing.T) {
	var byAPI, byTag []ocispec.Descriptor
	list := func(listed *[]ocispec.Descriptor) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", ocispec.MediaTypeImageIndex)
			_, _ = w.Write(indexOf(t, *listed...))
		}
	}
	f := newFakeRegistry(t, func(w http.ResponseWriter, r *http.Request) bool {
		return on("/referrers/", list(&byAPI))(w, r) || on("/manifests/sha256-", list(&byTag))(w, r)
	})
	target := openWithORAS(t, f.folder.dir)
	image, err := target.Resolve(t.Context(), "latest")
	must(t, err)
	proof := pack(t, target, "a/proof", &image, "proof")
	deleted := ocispec.Descriptor{Digest: digest.FromString("deleted")}

	byAPI = []ocispec.Descriptor{deleted, proof}
	wantReferrers(t, f.ref, "a/proof", "proof")
	byAPI, byTag = nil, byAPI // answers 200 without keeping a list
	wantReferrers(t, f.ref, "a/proof", "proof")
}

func TestPlainHTTPOnlyForLoopback(t *testing.T) {
	t.Setenv(insecureVariable, "")
	for host, want := range map[string]bool{
		"localhost": true, "localhost:5000": true, "127.0.0.1:5000": true, "127.8.9.1": true, "[::1]:5000": true,
		"localhost.example": false, "127.0.0.1.example:5000": false, "192.0.2.1": false,
	} {
		if allowsPlain(host) != want {
			t.Errorf("allowsPlain(%s) = %v", host, !want)
		}
	}
	// The transport has nothing to dial with: a redirect is refused before that.
	_, err := transport{}.RoundTrip(httptest.NewRequest(http.MethodGet, "http://localhost.example/", http.NoBody)) //nolint:bodyclose // no reply
	wantError(t, err, unreadable, "without TLS")

	for value, want := range map[string]bool{"1": true, "true": true, "0": false, "false": false} {
		t.Setenv(insecureVariable, value)
		if allowsPlain("registry.example") != want {
			t.Errorf("%s=%s gives %v", insecureVariable, value, !want)
		}
	}
}
