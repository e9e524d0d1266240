package kbsapi

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/server/attestapi"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/store"
)

// The digest is from jq and openssl, for the key with the scalar 1 and a nonce of zeros.
func TestTheBindingHasAKnownAnswer(t *testing.T) {
	const nonce = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="
	key := testkit.Must(wireKey{Type: "EC", Curve: "P-256", Algorithm: "ECDH-ES+A256KW", N: "dropped",
		X: "axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY", Y: "T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU"}.parse())
	var body attestBody
	body.Evidence.Primary = []byte(`{"svn":"1","report_data":"vBhzV0ZHJxPJfSuIHgoXjhsJu2Uv0qPV55RedWx/FEltfMGim/dKazv+JIaR5fO0"}`)
	primary := testkit.Must(body.pieces(&store.Session{Nonce: nonce}, key))[0]
	_, err := appraise.Verify(t.Context(), appraise.Request{TEE: "sample", Evidence: primary.Content, RuntimeJSON: []byte(primary.RuntimeJSON), InsecureAllowSample: true})
	testkit.Check(t, err)
}

func TestARecentProofServesOnlyItsOwnRequest(t *testing.T) {
	var recent recentProofs
	now, session, p := time.Now(), &store.Session{Nonce: "n", Request: "r"}, &proof{}
	recent.add(session, p, now)
	if recent.find(session, now) != p {
		t.Error("the proof is not found")
	}
	if recent.find(&store.Session{Nonce: "m", Request: "r"}, now) != nil || recent.find(&store.Session{Nonce: "n", Request: "s"}, now) != nil {
		t.Error("the proof serves another session")
	}
	if recent.find(session, now.Add(2*time.Second)) != nil {
		t.Error("an old proof serves")
	}
}

func TestAnExpiredNonceIsRefused(t *testing.T) {
	s := New(Config{}, &attestapi.Service{}, nil, false)
	r := httptest.NewRequest(http.MethodPost, "/", nil)
	r.AddCookie(&http.Cookie{Name: cookieName, Value: s.key.newCookie("snp", time.Now())})
	et.WantRefusal(t, s.attest(httptest.NewRecorder(), r), "bad-session")
}

func TestStrangersCannotTakeTheRoomOfAffirmedGuests(t *testing.T) {
	all, until := newSessions(false, slog.Default()), time.Now().Add(time.Hour)
	request := strings.Repeat("x", othersRoom-sessionCost)
	add := func(nonce string, affirmed bool) error {
		return all.add(t.Context(), nil, &session{store.Session{Nonce: nonce, Token: nonce, Request: request, KeptUntil: until}, affirmed})
	}
	testkit.Check(t, add("first", false))
	et.WantRefusal(t, add("second", false), "overloaded")
	testkit.Check(t, add("third", true))
	all.prune(until.Add(-time.Minute))
	et.WantRefusal(t, add("first", true), "nonce-used")
	all.prune(until.Add(time.Minute))
	if len(all.byNonce)+len(all.byToken) > 0 {
		t.Error("old sessions are kept")
	}
	testkit.Check(t, add("second", false))
}

func TestABadFileOfCertificatesIsExplained(t *testing.T) {
	openssl := testkit.Tool(t, "openssl")
	t.Chdir(t.TempDir())
	for name, constraints := range map[string]string{"ca": "CA:TRUE", "last": "CA:TRUE,pathlen:0", "leaf": "CA:FALSE"} {
		testkit.Check(t, exec.Command(openssl, "req", "-x509", "-newkey", "ed25519", "-noenc", "-subj", "/CN=root",
			"-addext", "basicConstraints="+constraints, "-keyout", name+".key", "-out", name+".pem").Run())
	}
	const good = "version: 1\nroot: {certificate: ca.pem, key: ca.key}\nlifetime: 1h\nreleases: [{publisher: p, id: app, names: [app.example]}]\n"
	for _, c := range [][3]string{
		{"version: 1", "version: 2", "upgrade rvctl"},
		{"version: 1", "", "version: 1"},
		{"1h", "2d", "from 1m to 24h"},
		{"publisher: p, ", "", "needs publisher"},
		{"names", "name", `did you mean "names"`},
		{"app.example", "10.0.0.256", "is no DNS name"},
		{"app.example", "app example", "is no DNS name"},
		{"ca.key", "leaf.key", "is not the key of"},
		{"ca.", "leaf.", "may not sign an intermediate"},
		{"ca.", "last.", "may not sign an intermediate"},
	} {
		testkit.Check(t, os.WriteFile("certs.yaml", []byte(strings.ReplaceAll(good, c[0], c[1])), 0o600))
		_, err := ReadAuthority("certs.yaml")
		et.WantBadInput(t, err, c[2])
		et.WantBadInput(t, err, "certs.yaml")
	}
}
