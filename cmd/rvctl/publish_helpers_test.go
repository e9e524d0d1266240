package main_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

const (
	bundleName = "release-manifest.trustee-bundle.json"
	outBundle  = "out/" + bundleName
	// appDigest is what `printf 'app\n' | sha256sum` prints.
	appDigest = "8a8f60ecb09b7e64c6d5214a8043865e608507db8c3f61f995eae6d078875901"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A runner is a CI machine: an empty home, and a folder that holds the artifact "app".
// It has no terminal, and the test fails if a command asks for any host but loopback.
type runner struct {
	t   testing.TB
	dir string
	env []string
}

func newRunner(t testing.TB) *runner {
	t.Helper()
	tripwire := startServer(t, func(w http.ResponseWriter, r *http.Request) {
		t.Errorf("rvctl asked for %s", r.Host)
		w.WriteHeader(http.StatusForbidden)
	})
	r := &runner{t: t, dir: t.TempDir()}
	r.env = []string{"PATH=" + os.Getenv("PATH"), "GOCOVERDIR=" + os.Getenv("GOCOVERDIR"),
		"HOME=" + r.dir, "RVCTL_HOME=" + r.path("home"), "HTTP_PROXY=" + tripwire, "HTTPS_PROXY=" + tripwire}
	r.write("app", "app\n")
	return r
}

// with returns the same runner with more environment variables.
func (r *runner) with(env ...string) *runner { return &runner{r.t, r.dir, slices.Concat(r.env, env)} }

func (r *runner) path(name string) string { return filepath.Join(r.dir, name) }

func (r *runner) read(name string) []byte {
	r.t.Helper()
	data, err := os.ReadFile(r.path(name))
	if err != nil {
		r.t.Fatal(err)
	}
	return data
}

func (r *runner) write(name, text string) {
	r.t.Helper()
	_ = os.MkdirAll(filepath.Dir(r.path(name)), 0o755)
	if err := os.WriteFile(r.path(name), []byte(text), 0o600); err != nil {
		r.t.Fatal(err)
	}
}

func (r *runner) lacks(name string) {
	r.t.Helper()
	if _, err := os.Stat(r.path(name)); err == nil {
		r.t.Errorf("%s was written", name)
	}
}

func (r *runner) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = r.dir, r.env, &syscall.SysProcAttr{Setsid: true}
	return cmd
}

// run returns a program's standard output, having checked its status and its standard error.
func (r *runner) run(status int, message, program string, args ...string) string {
	r.t.Helper()
	var stderr strings.Builder
	cmd := r.command(program, args...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if cmd.ProcessState.ExitCode() != status || !strings.Contains(stderr.String(), message) {
		r.t.Fatalf("%s %q: %v, want status %d and %q\n%s%s", program, args, err, status, message, stdout, &stderr)
	}
	return string(stdout)
}

func (r *runner) ok(args ...string) string {
	r.t.Helper()
	return r.run(0, "", "rvctl", args...)
}

func (r *runner) fails(status int, message string, args ...string) {
	r.t.Helper()
	r.run(status, message, "rvctl", args...)
}

// accepts checks that both rvctl and Trustee take the bundle of "app" in out.
func (r *runner) accepts(trust ...string) {
	r.t.Helper()
	r.ok(append([]string{"verify", outBundle, "--artifact", "app=app"}, trust...)...)
	if got, err := trusteeImports(r.read(outBundle), "app"); err != nil || got != appDigest {
		r.t.Errorf("Trustee's importer gives %q, %v", got, err)
	}
}

// signatures returns those in the envelope of the bundle in out.
func (r *runner) signatures() (all []string) {
	r.t.Helper()
	for _, signature := range member(parseJSON(r.read(outBundle)), "dsseEnvelope", "signatures").([]any) {
		all = append(all, member(signature, "sig").(string))
	}
	return all
}

func parseJSON(data []byte) (v any) {
	_ = json.Unmarshal(data, &v)
	return v
}

// member walks into JSON by names and indexes, and gives nil for what is absent.
func member(v any, path ...any) any {
	for _, step := range path {
		if i, isIndex := step.(int); !isIndex {
			object, _ := v.(map[string]any)
			v = object[step.(string)]
		} else if array, _ := v.([]any); i < len(array) {
			v = array[i]
		} else {
			return nil
		}
	}
	return v
}

var appFlags = []string{"--artifact-type", "binary", "--artifact", "app", "--artifact-id", "app", "--artifact-version", "1.0.0"}

// releaseApp is the command that releases "app" into out.
func releaseApp(more ...string) []string {
	return slices.Concat([]string{"release", "--out", "out"}, appFlags, more)
}

// A keyPair is a key in two files.
type keyPair struct {
	private, public string
	key             crypto.Signer
}

func p256() *ecdsa.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func pemText(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func pkcs8(key crypto.Signer) string {
	return pemText("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))
}

func saveKey(t testing.TB, key crypto.Signer, private string) keyPair {
	t.Helper()
	folder := &runner{t: t, dir: t.TempDir()}
	folder.write("key", private)
	folder.write("pub", pemText("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(key.Public()))))
	return keyPair{folder.path("key"), folder.path("pub"), key}
}

func newKeyPair(t testing.TB) keyPair {
	key := p256()
	return saveKey(t, key, pkcs8(key))
}

// A realLog is a Rekor server of either version, which tests with their own keys can share.
type realLog struct {
	url, root string
	tiles     string // the folder of a v2 log
}

func logV1(l *testserver.LogV1) realLog { return realLog{url: l.URL, root: l.TrustedRoot} }
func logV2(l *testserver.LogV2) realLog { return realLog{l.URL, l.TrustedRoot, l.Dir} }

// at returns the log as reached through another URL.
func (l realLog) at(url string) realLog { return realLog{url, l.root, l.tiles} }

// flags sign with a key and log in l.
func (l realLog) flags(k keyPair, more ...string) []string {
	return append([]string{"--sign-key", k.private, "--rekor-url", l.url, "--rekor-read-url", l.tiles, "--trusted-root", l.root}, more...)
}

// trust trusts a key and l.
func (l realLog) trust(k keyPair) []string {
	return []string{"--key", k.public, "--trusted-root", l.root}
}

// holds checks how many entries a key has, by reading the whole log.
func (l realLog) holds(t testing.TB, want int, k keyPair) {
	t.Helper()
	var entries []byte
	mark := must(x509.MarshalPKIXPublicKey(k.key.Public()))
	if l.tiles != "" {
		entries, _ = os.ReadFile(fmt.Sprintf("%s/tile/entries/000.p/%d", l.tiles, treeSize(l.tiles)))
	} else {
		mark, entries = must(os.ReadFile(k.public)), l.bodiesV1()
	}
	if got := bytes.Count(entries, base64.StdEncoding.AppendEncode(nil, mark)); got != want {
		t.Errorf("the log has %d entries by the key, want %d", got, want)
	}
}

func (l realLog) bodiesV1() (bodies []byte) {
	for index := 0; ; index++ {
		status, body := httpGet(fmt.Sprintf("%s/api/v1/log/entries?logIndex=%d", l.url, index), "application/json")
		if status != http.StatusOK {
			return bodies
		}
		for _, entry := range parseJSON(body).(map[string]any) {
			bodies = must(base64.StdEncoding.AppendDecode(bodies, []byte(member(entry, "body").(string))))
		}
	}
}

func treeSize(tiles string) (size int) {
	var origin string
	must(fmt.Sscanln(strings.Replace(string(must(os.ReadFile(tiles+"/checkpoint"))), "\n", " ", 1), &origin, &size))
	return size
}

func httpGet(url, accept string) (status int, body []byte) {
	request := must(http.NewRequest(http.MethodGet, url, http.NoBody))
	request.Header.Set("Accept", accept)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	return response.StatusCode, must(io.ReadAll(response.Body))
}

func startServer(t testing.TB, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// A mishap stands between a client and the real server.
type mishap func(w http.ResponseWriter, r *http.Request, server http.Handler)

// A faultyProxy passes requests on, through its mishap while it has one.
type faultyProxy struct {
	url    string
	mishap atomic.Pointer[mishap]
}

func newFaultyProxy(t testing.TB, target string, m mishap) *faultyProxy {
	p, server := &faultyProxy{}, httputil.NewSingleHostReverseProxy(must(url.Parse(target)))
	server.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
	p.set(m)
	p.url = startServer(t, func(w http.ResponseWriter, r *http.Request) {
		if m := *p.mishap.Load(); m != nil {
			m(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	})
	return p
}

func (p *faultyProxy) set(m mishap) { p.mishap.Store(&m) }

// onUploads lets the first n uploads meet m, or all of them if n is negative.
func onUploads(n int32, m mishap) mishap {
	var seen atomic.Int32
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		if r.Method == http.MethodPost && (n < 0 || seen.Add(1) <= n) {
			m(w, r, server)
		} else {
			server.ServeHTTP(w, r)
		}
	}
}

func answer(status int) mishap {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(status) }
}

func hangUp(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }

// afterCommit lets the server act, and keeps its reply from the client.
func afterCommit(m mishap) mishap {
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		server.ServeHTTP(httptest.NewRecorder(), r)
		m(w, r, server)
	}
}

// together runs subtests that mostly wait all at once, which t.Parallel would not.
func together[T any](t *testing.T, cases map[string]T, test func(*testing.T, T)) {
	var group sync.WaitGroup
	for name, c := range cases {
		group.Go(func() { t.Run(name, func(t *testing.T) { test(t, c) }) })
	}
	group.Wait()
}
