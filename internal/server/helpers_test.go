package server

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/server/attestapi"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

const (
	rvpsAPI        = "reference.ReferenceValueProviderService/"
	attestationAPI = "attestation.AttestationService/"
	withdrawn      = `["rvctl: every value was withdrawn"]`
)

var (
	b64    = base64.StdEncoding.EncodeToString
	b64url = base64.RawURLEncoding.EncodeToString
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func quote(s string) string { return string(must(json.Marshal(s))) }

// digests is how a name is served that has the digests of these contents.
func digests(contents ...string) string {
	var list []string
	for _, content := range contents {
		list = append(list, testbundle.Digest(content))
	}
	return string(must(json.Marshal(list)))
}

// A fixture is a publisher, an admin, and the configuration of any number of servers.
type fixture struct {
	testing.TB
	Config
	ctx    context.Context
	dir    string
	key    testbundle.Key
	log    *testbundle.Log
	policy *verify.Policy
	admin  ed25519.PrivateKey
	logged *lockedBuffer
	adjust func(*Server)
}

func newSite(t testing.TB) *fixture {
	s := &fixture{TB: t, ctx: context.Background(), dir: t.TempDir(), key: testbundle.NewKey(), log: testbundle.NewLog("log.example"), logged: &lockedBuffer{}}
	s.policy = s.trusting(s.key)
	public, private, _ := ed25519.GenerateKey(nil)
	s.admin = private
	s.Config = Config{
		Store:   filepath.Join(t.TempDir(), "store.db"),
		Trust:   func() (*verify.Policy, error) { return s.policy, nil },
		Sources: must(allowlist.New(nil, s.dir)),
		Admins:  Callers{Keys: []ed25519.PublicKey{public}},
		Attestation: attestapi.Config{
			Signer:       must(appraise.NewSigner(testbundle.NewKey().PrivateKey, appraise.SignerOptions{})),
			ChallengeKey: bytes.Repeat([]byte{7}, 32), InsecureAllowSample: true,
		},
		Log: slog.New(slog.NewJSONHandler(s.logged, nil)),
	}
	return s
}

func (s *fixture) trusting(key testbundle.Key) *verify.Policy {
	return must(verify.NewPolicy(verify.PolicyFile{
		TrustedRoots: []string{s.log.Root()}, Owners: []string{key.PublicPEM()},
		Publishers: []verify.PublisherRule{{Name: "platform", Keys: []string{key.PublicPEM()}}},
	}, "."))
}

// release signs and logs a version of "app" from pairs of a name and its content.
func (s *fixture) release(version string, pairs ...string) *manifest.Bundle {
	contents := map[string]string{}
	for i := 0; i < len(pairs); i += 2 {
		contents[pairs[i]] = pairs[i+1]
	}
	return s.sign(testbundle.Release(manifest.Release{ID: "app", Version: version}, contents))
}

func (s *fixture) sign(b *manifest.Bundle) *manifest.Bundle { return s.key.Sign(b, s.log) }

// withStore opens the store as another process would.
func (s *fixture) withStore(work func(*store.Store) error) error {
	st, err := store.Open(s.ctx, s.Store, store.Options{})
	if err != nil {
		return err
	}
	return errors.Join(work(st), st.Close())
}

func (s *fixture) tryImport(bundles ...*manifest.Bundle) error {
	var changes []store.Change
	for _, b := range bundles {
		changes = append(changes, store.Change{Selection: must(must(s.policy.Verify(b, verify.Options{})).All())})
	}
	return s.withStore(func(st *store.Store) error {
		_, err := st.Import(s.ctx, changes, store.ImportOptions{})
		return err
	})
}

func (s *fixture) imports(bundles ...*manifest.Bundle) {
	s.Helper()
	check(s.TB, s.tryImport(bundles...))
}

// file puts a bundle in the import folder and returns its name there.
func (s *fixture) file(b *manifest.Bundle) string {
	name := b.Digest()[len("sha256:"):] + ".json"
	check(s.TB, os.WriteFile(filepath.Join(s.dir, name), testbundle.File(b), 0o600))
	return name
}

func listItem(id, version, operation, protocol, uri string) string {
	return fmt.Sprintf(`{"id":%q,"version":%q,"type":"binary","operation_type":%q,"provenance_info":{"type":"rv-release-manifest",`+
		`"rekor_url":"https://log.example"},"provenance_source":{"protocol":%q,"uri":%q}}`, id, version, operation, protocol, uri)
}

func list(items ...string) string { return `{"rv_list":[` + strings.Join(items, ",") + `]}` }

// registration is the body of the REST route, and in JSON also the gRPC request.
func registration(kind string, payload []byte) string {
	return `{"message":` + quote(`{"version":"0.1.0","type":"`+kind+`","payload":"`+b64(payload)+`"}`) + `}`
}

// bearer makes the header of a JWT by hand.
func bearer(key ed25519.PrivateKey, claims string) string {
	signed := b64url([]byte(`{"alg":"EdDSA","typ":"JWT"}`)) + "." + b64url([]byte(claims))
	return "Authorization: Bearer " + signed + "." + b64url(ed25519.Sign(key, []byte(signed)))
}

func expiresIn(d time.Duration) string { return fmt.Sprintf(`{"exp":%d}`, time.Now().Add(d).Unix()) }

// A replica is a running server, and clients for it that share no code with it.
type replica struct {
	*fixture
	server            *Server
	rest, grpc        string
	curlArgs, rpcArgs []string
	stop              func()
}

func (s *fixture) start() *replica {
	s.Helper()
	server, err := New(s.ctx, s.Config)
	check(s.TB, err)
	if s.adjust != nil {
		s.adjust(server)
	}
	rest, grpc := must(net.Listen("tcp", "127.0.0.1:0")), must(net.Listen("tcp", "127.0.0.1:0"))
	ctx, cancel := context.WithCancel(s.ctx)
	served := make(chan error)
	go func() { served <- errors.Join(server.Serve(ctx, rest, grpc), server.Close()) }()
	r := &replica{fixture: s, server: server, rest: "http://" + rest.Addr().String(), grpc: grpc.Addr().String(), rpcArgs: []string{"-plaintext"}}
	r.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-served; err != nil {
			s.Error(err)
		}
	})
	s.Cleanup(r.stop)
	return r
}

// trustTestRoots reaches only REST calls, which inherit the server's context.
func (s *fixture) trustTestRoots(roots ...*x509.Certificate) {
	s.ctx = pki.WithTestRoots(s.ctx, roots...)
}

// with returns clients that send one more header.
func (r replica) with(header string) *replica {
	r.curlArgs, r.rpcArgs = append([]string{"-H", header}, r.curlArgs...), append([]string{"-H", header}, r.rpcArgs...)
	return &r
}

func (r *replica) asAdmin() *replica { return r.with(bearer(r.admin, expiresIn(time.Hour))) }

// tryCurl makes a request such as "GET /healthz". The status is 0 if there was no answer.
func (r *replica) tryCurl(request, body string) (status int, reply string) {
	method, path, _ := strings.Cut(request, " ")
	args := append([]string{"-q", "-sS", "--noproxy", "*", "--path-as-is", "-w", "%{http_code}", "-X", method, r.rest + path}, r.curlArgs...)
	if body != "" {
		args = append(args, "-H", "Content-Type: application/json", "--data-binary", "@-")
	}
	cmd := exec.Command(testkit.Tool(r.TB, "curl"), args...)
	cmd.Stdin = strings.NewReader(body)
	output, _ := cmd.Output()
	split := max(len(output)-3, 0)
	status, _ = strconv.Atoi(string(output[split:]))
	return status, string(output[:split])
}

// curl wants a status, and each of the texts in the reply.
func (r *replica) curl(request, body string, status int, texts ...string) string {
	r.Helper()
	got, reply := r.tryCurl(request, body)
	if got != status {
		r.Fatalf("%s: got %d %.500s, want %d", request, got, reply, status)
	}
	r.contains(request, reply, texts)
	return reply
}

// grpcurl wants a code, and each of the texts in the output.
func (r *replica) grpcurl(method, body, code string, texts ...string) string {
	r.Helper()
	cmd := exec.Command(testserver.Grpcurl(r.TB), append(append([]string{"-d", "@"}, r.rpcArgs...), r.grpc, method)...)
	cmd.Stdin = strings.NewReader(body)
	output, err := cmd.CombinedOutput()
	if code == "OK" && err != nil || code != "OK" && !bytes.Contains(output, []byte("Code: "+code+"\n")) {
		r.Fatalf("%s: got %v, %.500s, want %s", method, err, output, code)
	}
	r.contains(method, string(output), texts)
	return string(output)
}

func (r *replica) contains(what, got string, texts []string) {
	r.Helper()
	for _, text := range texts {
		if !strings.Contains(got, text) {
			r.Errorf("%s: %.2000s lacks %s", what, got, text)
		}
	}
}

// serves wants exactly this map of all values.
func (r *replica) serves(want string) {
	r.Helper()
	if got := r.curl("GET /api/rvps/query", "", 200); got != want {
		r.Errorf("the server has %s, want %s", got, want)
	}
}

// becomes waits for a status.
func (r *replica) becomes(request string, status int) {
	r.Helper()
	eventually(r.TB, fmt.Sprint(request, " gives ", status), func() bool {
		got, _ := r.tryCurl(request, "")
		return got == status
	})
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

type lockedBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
