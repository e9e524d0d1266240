package oci

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func TestTheRegistrysOwnReason(t *testing.T) {
	for name, c := range map[string]struct {
		code              int
		contentType, body string
		want              string
	}{
		"quota":         {403, "application/json", `{"errors":[{"code":"DENIED","message":"quota exceeded"}]}`, "403 Forbidden: DENIED: quota exceeded\nIf that is about access"},
		"no repository": {404, "application/json", `{"errors":[{"code":"NAME_UNKNOWN","message":"create it first"}]}`, "NAME_UNKNOWN: create it first"},
		"several":       {400, "application/json", `{"errors":[{"code":"A","detail":"why"},{"message":"b","detail":{}}]}`, "A: why; b"},
		"plain text":    {401, "text/plain", "the token has expired\n", "401 Unauthorized: the token has expired\n"},
		"controls":      {403, "application/json", `{"errors":[{"message":"a\u001b[2J\nb"}]}`, `a\x1b[2J\nb`},
		"long":          {403, "text/plain", strings.Repeat("é", 1<<20), ": " + strings.Repeat("é", 400) + "…"},
		"web page":      {403, "text/html", "<html>", "403 Forbidden\n"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFakeRegistry(t, on("/", func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", c.contentType)
				w.WriteHeader(c.code)
				fmt.Fprint(w, c.body)
			}))
			wantError(t, CheckPush(t.Context(), f.ref), unreadable, c.want)
			_, err := Push(t.Context(), f.ref, document("abc"))
			wantError(t, err, unreadable, c.want)
			_, err = Pull(t.Context(), f.ref)
			wantError(t, err, unreadable, c.want)
		})
	}
}

func TestTheTokenServicesOwnReason(t *testing.T) {
	f := newFakeRegistry(t, on("/", func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/token" {
			http.Error(w, `{"details":"the account is locked"}`, http.StatusUnauthorized)
			return
		}
		w.Header().Set("WWW-Authenticate", `Bearer realm="http://`+r.Host+`/token"`)
		w.WriteHeader(http.StatusUnauthorized)
	}))
	wantError(t, CheckPush(t.Context(), f.ref), unreadable, "the account is locked")
}

func TestPodmansLogins(t *testing.T) {
	registry := testserver.RegistryWithLogin(t, "ci", "secret")
	at := func(repository string) string { return "oci://" + registry.Host + "/" + repository }
	// logins writes pairs of a key and a password, with no logins in any other place.
	logins := func(variable, name string, pairs ...string) string {
		for _, other := range []string{"HOME", "DOCKER_CONFIG", "XDG_RUNTIME_DIR"} {
			t.Setenv(other, t.TempDir())
		}
		t.Setenv("XDG_CONFIG_HOME", "")
		t.Setenv("REGISTRY_AUTH_FILE", "")
		var auths []string
		for i := 0; i < len(pairs); i += 2 {
			auths = append(auths, fmt.Sprintf(`%q:{"auth":%q}`, pairs[i], base64.StdEncoding.EncodeToString([]byte("ci:"+pairs[i+1]))))
		}
		dir := filepath.Join(t.TempDir(), "dir")
		path := filepath.Join(dir, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path, []byte(`{"auths":{`+strings.Join(auths, ",")+`}}`), 0o600))
		t.Setenv(variable, dir)
		return path
	}
	for variable, name := range map[string]string{
		"REGISTRY_AUTH_FILE": "", "XDG_RUNTIME_DIR": "containers/auth.json", "XDG_CONFIG_HOME": "containers/auth.json", "HOME": ".config/containers/auth.json",
	} {
		logins(variable, name, registry.Host, "secret")
		push(t, at("app"), document("abc"))
	}
	logins("REGISTRY_AUTH_FILE", "", "https://"+registry.Host+"/v1/", "secret")
	must(t, CheckPush(t.Context(), at("app")))

	// The longest key wins, even right after another login has worked for the same host.
	path := logins("REGISTRY_AUTH_FILE", "", registry.Host+"/team", "secret", registry.Host+"/team/other", "wrong")
	must(t, CheckPush(t.Context(), at("team/app")))
	wantError(t, CheckPush(t.Context(), at("team/other/app")), unreadable, "refused the login from "+path)
	wantError(t, CheckPush(t.Context(), at("teammate")), unreadable, "has no login", "authentication required")

	// The named file comes before Docker's, and Docker's before podman's usual ones.
	path = logins("REGISTRY_AUTH_FILE", "", registry.Host, "wrong")
	t.Setenv("DOCKER_CONFIG", registry.DockerConfig(t, "ci", "secret"))
	wantError(t, CheckPush(t.Context(), at("app")), unreadable, "refused the login from "+path)
	logins("XDG_RUNTIME_DIR", "containers/auth.json", registry.Host, "wrong")
	t.Setenv("DOCKER_CONFIG", registry.DockerConfig(t, "ci", "secret"))
	must(t, CheckPush(t.Context(), at("app")))

	path = logins("REGISTRY_AUTH_FILE", "")
	must(t, os.WriteFile(path, []byte(`{"auths":`), 0o600))
	wantError(t, CheckPush(t.Context(), at("app")), unreadable, "cannot read "+path)

	// A login that is added while rvctl runs counts from the next call.
	path = logins("REGISTRY_AUTH_FILE", "")
	wantError(t, CheckPush(t.Context(), at("app")), unreadable, "has no login")
	login := fmt.Sprintf(`{"auths":{%q:{"auth":%q}}}`, registry.Host, base64.StdEncoding.EncodeToString([]byte("ci:secret")))
	must(t, os.WriteFile(path, []byte(login), 0o600))
	must(t, CheckPush(t.Context(), at("app")))
}

func TestDockerHubsKeys(t *testing.T) {
	for key, want := range map[string]string{"docker.io": "docker.io/", "https://index.docker.io/v1/": "docker.io/", "docker.io/me": "docker.io/me/"} {
		if got := scopeOf(key); got != want {
			t.Errorf("%s covers %s", key, got)
		}
	}
}

func TestNoPlainHTTPAfterTLSFails(t *testing.T) {
	t.Setenv(insecureVariable, "1")
	server := httptest.NewUnstartedServer(nil)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	_, err := Pull(t.Context(), "oci://"+server.Listener.Addr().String()+"/app")
	wantError(t, err, unreadable, "unknown authority", "SSL_CERT_FILE")

	old := httptest.NewUnstartedServer(nil)
	old.Config.ErrorLog, old.TLS = server.Config.ErrorLog, &tls.Config{MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS10}
	old.StartTLS()
	defer old.Close()
	_, err = Pull(t.Context(), "oci://"+old.Listener.Addr().String()+"/app")
	wantError(t, err, unfinished, "protocol version not supported")

	// Another test may get these ports.
	speaksTLS.Clear()
}

// inMemory stands in for the network, which the fake clock of synctest cannot wait for.
type inMemory http.HandlerFunc

func (serve inMemory) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	serve(w, r)
	resp := w.Result()
	resp.Request = r
	return resp, nil
}

func TestThrottledPush(t *testing.T) {
	for window, outlasted := range map[time.Duration]bool{time.Minute: true, time.Hour: false} {
		synctest.Test(t, func(t *testing.T) {
			t.Setenv(insecureVariable, "") // so that nothing is probed
			start, stored := time.Now(), digest.Digest("")
			useBase(t, inMemory(func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodHead {
					w.Header().Set("Content-Length", "0")
					return
				}
				body, _ := io.ReadAll(r.Body)
				if time.Since(start) < window {
					http.Error(w, "slow down", http.StatusTooManyRequests)
					return
				}
				stored = digest.FromBytes(body)
				w.WriteHeader(http.StatusCreated)
			}))
			sum, err := Push(t.Context(), "oci://registry.invalid/app", document("abc"))
			if !outlasted {
				wantError(t, err, unfinished, "429", "slow down", "120 seconds")
			} else if err != nil || sum != stored.String() {
				t.Errorf("pushed %s, and the registry has %s: %v", sum, stored, err)
			}
		})
	}
}

func TestFallbackManifest(t *testing.T) {
	t.Setenv("DOCKER_CONFIG", t.TempDir())
	registry, doc := testserver.Registry(t), document("abc")
	name := "oci://" + registry.LikeGitLab(t) + "/app"
	sum := push(t, name+":1", doc)
	wantDocument(t, name+"@"+sum, doc)
	if sum == doc.Digest() || !doc.HasDigest(sum) || !doc.HasDigest(push(t, "oci://"+registry.Host+"/app:2", doc)) || document("abd").HasDigest(sum) {
		t.Errorf("the fallback has the digest %s, and the usual manifest %s", sum, doc.Digest())
	}
	r, err := OpenRepository(name)
	must(t, err)
	if got, artifactType, err := r.Describe(t.Context(), "1"); got != sum || artifactType != "application/vnd.example" {
		t.Errorf("described as %s, %s, %v", got, artifactType, err)
	}
}
