package server

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/server/kbsapi"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

func TestKBSCertificatesFollowTheStateOfTrust(t *testing.T) {
	b := newBroker(t)
	write := func(name, text string) { check(t, os.WriteFile(filepath.Join(b.dir, name), []byte(text), 0o600)) }
	openssl := func(args, want string) {
		t.Helper()
		cmd := exec.Command(testkit.Tool(t, "openssl"), strings.Fields(args)...)
		cmd.Dir = b.dir
		if output, _ := cmd.CombinedOutput(); !strings.Contains(string(output), want) {
			t.Errorf("openssl %s: %s, want %s", args, output, want)
		}
	}
	openssl("req -x509 -newkey ed25519 -noenc -subj /CN=root -addext keyUsage=keyCertSign -keyout ca.key -out ca.pem", "")
	write("certs.yaml", `version: 1
root: {certificate: ca.pem, key: ca.key}
lifetime: 10m
releases:
  - {publisher: platform, id: app, names: [app.example, 10.0.0.1, "spiffe://example/app"]}
  - {publisher: another, id: tool, names: [tool.example]}
`)
	b.KBS.Authority = must(kbsapi.ReadAuthority(filepath.Join(b.dir, "certs.yaml")))
	b.publish("app", 'a')
	r, other := b.start(), b.start()
	g := b.guest('a').join(r)
	renew := func() { write("leaf.pem", g.get(r, "pki/certificate").open()) }
	presentState := func(want string) { // as another replica tells it
		t.Helper()
		if one, two := r.kbs("pki/trust", "").body, other.kbs("pki/trust", "").body; one != two {
			t.Error("the replicas give different documents for one state")
		}
		write("present.pem", other.kbs("pki/trust", "").member("present"))
		openssl("verify -CAfile present.pem -untrusted leaf.pem leaf.pem", want)
		openssl("verify -x509_strict -purpose sslclient -CAfile ca.pem -untrusted leaf.pem leaf.pem", "leaf.pem: OK")
	}
	renew()
	openssl("x509 -in leaf.pem -noout -ext subjectAltName", "DNS:app.example, IP Address:10.0.0.1, URI:spiffe://example/app\n")
	openssl("x509 -in leaf.pem -noout -text", "04:6b:17:d1:f2:e1:2c:42:47") // the curve's base point
	openssl("x509 -in leaf.pem -noout -checkend 601", "will expire")

	tool := b.publish("tool", 'b')
	presentState("leaf.pem: OK")
	b.guest('b').join(r).get(r, "pki/certificate").refused(401, "no-names")
	b.guest('c').join(r).get(r, "pki/certificate").refused(401, "not-affirming")
	r.kbs("pki/certificate", "").refused(401, "no-token")

	b.imports(b.sign(testbundle.Revocation(tool, "a flaw")))
	presentState("verification failed")
	renew()
	presentState("leaf.pem: OK")

	pinned := must(verify.NewPolicy(verify.PolicyFile{ // another owner, which withdraws nothing
		TrustedRoots: []string{b.log.Root()}, Owners: []string{testbundle.NewKey().PublicPEM()},
		Publishers: []verify.PublisherRule{{Name: "platform", Keys: []string{b.key.PublicPEM()}}},
	}, "."))
	check(t, b.withStore(func(st *store.Store) error {
		_, _, err := st.Pin(b.ctx, pinned, store.PinOptions{})
		return err
	}))
	presentState("verification failed")
	renew()
	presentState("leaf.pem: OK")
	var trust struct {
		Policies []struct{ Digest, Pinned string }
	}
	check(t, json.Unmarshal([]byte(r.kbs("pki/trust", "").body), &trust))
	if len(trust.Policies) != 1 || trust.Policies[0].Digest != pinned.Digest() || trust.Policies[0].Pinned == "" {
		t.Errorf("the history is %v", trust.Policies)
	}
}
