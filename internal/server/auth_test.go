package server

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

var (
	restWrites = []string{
		register, setList, "DELETE /api/rvps/delete/proxy", "POST /policy", "DELETE /policy/default",
		"POST /api/as/policy", "DELETE /api/attestation-service/policy/default",
	}
	grpcWrites = []string{
		rvpsAPI + "RegisterReferenceValue", rvpsAPI + "SetReferenceValueList", rvpsAPI + "DeleteReferenceValue",
		attestationAPI + "SetAttestationPolicy", attestationAPI + "DeleteAttestationPolicy",
	}
)

func TestEveryWriteNeedsAnAdmin(t *testing.T) {
	s := newSite(t)
	s.Verify.InsecureAllowUnsigned = true
	s.imports(s.release("1.0", "proxy", "one"))
	anonymous := s.start()
	s.Admins = Callers{}
	noAdmins := s.start().asAdmin()
	for _, write := range restWrites {
		anonymous.curl(write, "{}", 401, "needs an admin's")
		noAdmins.curl(write, "{}", 401, "has no admins")
	}
	for _, write := range grpcWrites {
		_, without := anonymous.raw(write, field(1, "proxy"))
		_, with := noAdmins.raw(write, field(1, "proxy"), bearer(s.admin, expiresIn(time.Hour)))
		if without != "16" || with != "16" {
			t.Errorf("%s: got the statuses %s and %s, want UNAUTHENTICATED", write, without, with)
		}
	}
	anonymous.serves(`{"proxy":` + digests("one") + `}`)
}

func TestBadTokens(t *testing.T) {
	s := newSite(t)
	r := s.start()
	_, stranger, _ := ed25519.GenerateKey(nil)
	claims := b64url([]byte(expiresIn(time.Hour)))
	confused := b64url([]byte(`{"alg":"HS256"}`)) + "." + claims
	mac := hmac.New(sha256.New, s.Admins.Keys[0])
	mac.Write([]byte(confused))
	expired := strings.Split(bearer(s.admin, expiresIn(-time.Hour)), ".")

	for header, want := range map[string]string{
		bearer(s.admin, `{}`):                    "has no expiry",
		bearer(s.admin, `{"exp":null}`):          "has no expiry",
		bearer(s.admin, `{"exp":"soon"}`):        "malformed",
		bearer(s.admin, expiresIn(-time.Second)): "has expired",
		bearer(s.admin, fmt.Sprintf(`{"exp":%d,"nbf":%[1]d}`, time.Now().Add(time.Hour).Unix())): "not valid yet",
		bearer(stranger, expiresIn(time.Hour)):                                                   "not signed with an admin's key",
		expired[0] + "." + claims + "." + expired[2]:                                             "not signed with an admin's key",
		"Authorization: Bearer " + b64url([]byte(`{"alg":"none"}`)) + "." + claims + ".":         "signed with EdDSA",
		"Authorization: Bearer " + confused + "." + b64url(mac.Sum(nil)):                         "signed with EdDSA",
		"Authorization: Basic YTpi":                                                              "needs an admin's",
	} {
		r.with(header).curl("DELETE /api/rvps/delete/a", "", 401, want)
	}
	r.asAdmin().curl("DELETE /api/rvps/delete/a", "", 200)
}

func TestClosedReads(t *testing.T) {
	s := newSite(t)
	public, private, _ := ed25519.GenerateKey(nil)
	s.CloseReads, s.Readers.Keys = true, []ed25519.PublicKey{public}
	r := s.start()
	asReader := r.with(bearer(private, expiresIn(time.Hour)))
	for read, status := range map[string]int{
		"GET /api/rvps/query": 200, "GET /api/rvps/query/a": 404, "GET /policy": 200, "GET /policy/a": 404,
		"GET /": 200, "GET /metrics": 200, "POST /attestation": 400, "POST /challenge": 200,
	} {
		r.curl(read, "", 401, "needs a reader's")
		asReader.curl(read, "", status)
		r.asAdmin().curl(read, "", status)
	}
	for _, read := range []string{
		rvpsAPI + "QueryReferenceValue", attestationAPI + "AttestationEvaluate", attestationAPI + "GetAttestationChallenge",
		attestationAPI + "GetAttestationPolicy", attestationAPI + "ListAttestationPolicies",
	} {
		if _, status := r.raw(read, ""); status != "16" {
			t.Errorf("%s: got status %s, want UNAUTHENTICATED", read, status)
		}
	}
	asReader.grpcurl(rvpsAPI+"QueryReferenceValue", "{}", "OK")
	for _, write := range restWrites {
		asReader.curl(write, "{}", 401, "not signed with an admin's key")
	}
	r.curl("GET /healthz", "", 200)
	r.curl("GET /.well-known/jwks.json", "", 200, `"keys"`)
}

// certify has OpenSSL write NAME.crt and NAME.key, self-signed unless there is an issuer.
// A name that ends in -ca can issue in turn.
func certify(t *testing.T, dir, name, issuer string) string {
	t.Helper()
	args := []string{"req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "1",
		"-subj", "/CN=" + name, "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", name + ".key", "-out", name + ".crt"}
	if issuer != "" {
		isCA := strings.HasSuffix(name, "-ca")
		args = append(args, "-CA", issuer+".crt", "-CAkey", issuer+".key", "-addext", fmt.Sprint("basicConstraints=CA:", isCA))
	}
	cmd := exec.Command(testkit.Tool(t, "openssl"), args...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return filepath.Join(dir, name)
}

func TestTLSAndClientCertificates(t *testing.T) {
	s, dir := newSite(t), t.TempDir()
	authority := func(name string) []*x509.Certificate {
		return must(pki.ParseCertificates(must(os.ReadFile(certify(t, dir, name, "") + ".crt"))))
	}
	s.Admins, s.Readers, s.CloseReads = Callers{Authorities: authority("admins")}, Callers{Authorities: authority("readers")}, true
	own := certify(t, dir, "server", "")
	s.Certificate = must(LoadCertificate(own+".crt", own+".key"))
	r := s.start()
	r.rest = strings.Replace(r.rest, "http:", "https:", 1)
	r.curlArgs, r.rpcArgs = []string{"--cacert", own + ".crt"}, []string{"-cacert", own + ".crt"}
	as := func(name, issuer string) *replica {
		path, client := certify(t, dir, name, issuer), *r
		client.curlArgs = append([]string{"--cert", path + ".crt", "--key", path + ".key"}, r.curlArgs...)
		client.rpcArgs = append([]string{"-cert", path + ".crt", "-key", path + ".key"}, r.rpcArgs...)
		return &client
	}
	asAdmin, asReader := as("admin", "admins"), as("reader", "readers")

	r.curl("GET /api/rvps/query", "", 401)
	asReader.serves(`{}`)
	asReader.curl("DELETE /api/rvps/delete/a", "", 401)
	asReader.grpcurl(rvpsAPI+"DeleteReferenceValue", `{"name":"a"}`, "Unauthenticated")
	asAdmin.curl("DELETE /api/rvps/delete/a", "", 200)
	asAdmin.grpcurl(rvpsAPI+"DeleteReferenceValue", `{"name":"a"}`, "OK")
	as("stranger", "").curl("DELETE /api/rvps/delete/a", "", 0) // the handshake fails
	r.contains("the log", s.logged.String(), []string{`"caller":"certificate CN=admin`})

	lasting := &tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{s.Admins.Authorities}}
	if s.Admins.byCertificate(lasting, nil, time.Now()) == "" || s.Admins.byCertificate(lasting, nil, time.Now().Add(48*time.Hour)) != "" {
		t.Error("a certificate must count until it expires, however long its connection lasts")
	}
	if caller := s.Readers.byCertificate(lasting, nil, time.Now()); caller != "" {
		t.Errorf("%s counts, although its chain ends at none of the authorities", caller)
	}

	certify(t, dir, "server", "") // a renewal, after which curl trusts only the new one
	r.becomes("GET /healthz", 200)

	s.PlaintextGRPC = true
	s.start().grpcurl(rvpsAPI+"QueryReferenceValue", "{}", "Unauthenticated")
}

// A CA's file often holds its whole chain, and so the root that it shares with others.
func TestAReaderUnderTheAdminsRootIsNoAdmin(t *testing.T) {
	s, dir := newSite(t), t.TempDir()
	pem := func(name, issuer string) []byte { return must(os.ReadFile(certify(t, dir, name, issuer) + ".crt")) }
	root := pem("root", "")
	chains := map[string][]byte{"admin": append(pem("admin-ca", "root"), root...), "reader": append(pem("reader-ca", "root"), root...)}
	s.Admins = Callers{Authorities: must(pki.ParseCertificates(chains["admin"]))}
	s.Readers, s.CloseReads = Callers{Authorities: must(pki.ParseCertificates(chains["reader"]))}, true
	own := certify(t, dir, "server", "")
	s.Certificate = must(LoadCertificate(own+".crt", own+".key"))
	r := s.start()
	r.rest = strings.Replace(r.rest, "http:", "https:", 1)
	as := func(name string) *replica {
		path, client := filepath.Join(dir, name), *r
		check(t, os.WriteFile(path+".crt", append(pem(name, name+"-ca"), chains[name]...), 0o600))
		client.curlArgs = []string{"--cacert", own + ".crt", "--cert", path + ".crt", "--key", path + ".key"}
		client.rpcArgs = []string{"-cacert", own + ".crt", "-cert", path + ".crt", "-key", path + ".key"}
		return &client
	}
	asAdmin, asReader := as("admin"), as("reader")

	asAdmin.curl("DELETE /api/rvps/delete/a", "", 200)
	asReader.serves(`{}`)
	asReader.curl("DELETE /api/rvps/delete/a", "", 401, "needs an admin's")
	asReader.grpcurl(rvpsAPI+"DeleteReferenceValue", `{"name":"a"}`, "Unauthenticated")
}
