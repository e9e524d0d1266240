package main_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A sampleGuest is examples/guest.sh in a folder of its own.
type sampleGuest struct {
	*runner
	url, version string
}

func (g sampleGuest) get(status int, message, path string) string {
	g.t.Helper()
	return g.with("NO_PROXY=127.0.0.1").run(status, message, filepath.Join(testkit.Root(), "examples", "guest.sh"), g.url, path, g.version)
}

func (g sampleGuest) certificate() tls.Certificate {
	return must(tls.X509KeyPair([]byte(g.get(0, "", "pki/certificate")), g.read("tee.key")))
}

// handshake is mutual TLS between two guests that trust one certificate.
func handshake(server, client tls.Certificate, trusted string) error {
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM([]byte(trusted))
	listener := must(tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{server}, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert}))
	defer listener.Close()
	served := make(chan error)
	go func() {
		conn := must(listener.Accept())
		defer conn.Close()
		served <- conn.(*tls.Conn).Handshake()
	}()
	conn := must(net.Dial("tcp", listener.Addr().String()))
	defer conn.Close()
	return errors.Join(tls.Client(conn, &tls.Config{Certificates: []tls.Certificate{client}, RootCAs: pool, ServerName: "guest.example"}).Handshake(), <-served)
}

// startBroker serves a secret and certificates to the guests of the release "guest".
func startBroker(site *runner) verifier {
	for _, tool := range []string{"curl", "jq", "openssl", "jose"} {
		testkit.Tool(site.t, tool)
	}
	site.run(0, "", "openssl", strings.Fields("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=root -keyout ca.key -out ca.pem")...)
	site.write("certs.yaml", "version: 1\nroot: {certificate: ca.pem, key: ca.key}\nreleases: [{publisher: vendor, id: guest, names: [guest.example]}]\n")
	site.write("secrets/default/key/1", "the secret")
	site.write("policy.rego", "package policy\nallow if data.rvctl.releases.vendor.guest\n")
	var addresses struct{ REST string }
	stdout := site.start("serve", "--sync", "1s", "--json", "--listen", "127.0.0.1:0", "--grpc-listen", "off", "--insecure-allow-sample",
		"--resources", "secrets", "--resource-policy", "policy.rego", "--issue-certs", "certs.yaml")
	testkit.Check(site.t, json.NewDecoder(stdout).Decode(&addresses))
	return verifier{"http://" + addresses.REST}
}

func TestFromAReleaseToASecretAndBack(t *testing.T) {
	t.Parallel()
	v := newVendor(t)
	v.releaseGuest("1")
	v.releaseGuest("2")
	broker := startBroker(v.newSite())
	trust := func() (certs struct{ Root, Present string }) {
		_, body := httpGet(broker.url+"/kbs/v0/pki/trust", "*/*")
		testkit.Check(t, json.Unmarshal(body, &certs))
		return certs
	}
	eventually(t, "the guests are affirmed", func() bool { return broker.affirms("1") && broker.affirms("2") })
	one, two := sampleGuest{newRunner(t), broker.url, "1"}, sampleGuest{newRunner(t), broker.url, "2"}
	if got := one.get(0, "", "resource/default/key/1"); got != "the secret" {
		t.Errorf("the secret is %q", got)
	}
	revoked := one.certificate()
	testkit.Check(t, handshake(two.certificate(), revoked, trust().Present))

	v.revoke("guest", "1")
	eventually(t, "the revocation has arrived", func() bool { return !broker.affirms("1") })
	for _, g := range []sampleGuest{one, {newRunner(t), broker.url, "1"}} { // with its old token, and anew
		g.get(1, `"reason":"policy-denied"`, "resource/default/key/1")
		g.get(1, `"reason":"not-affirming"`, "pki/certificate")
	}
	renewed := two.certificate()
	testkit.Check(t, handshake(renewed, renewed, trust().Present))
	testkit.Check(t, handshake(revoked, renewed, trust().Root))
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](handshake(revoked, renewed, trust().Present)); !unknown {
		t.Error("a peer that trusts the present state takes the revoked guest")
	}
}

func TestAStaleIndexEndsAGuestsAccess(t *testing.T) {
	t.Parallel()
	v := newVendor(t)
	v.releaseGuest("1")
	site := v.newSite()
	site.write("home/trust.yaml", strings.Replace(string(site.read("home/trust.yaml")), "name: vendor,", "name: vendor, requireFresh: true,", 1))
	broker := startBroker(site)
	eventually(t, "the guest is affirmed", func() bool { return broker.affirms("1") })
	g := sampleGuest{newRunner(t), broker.url, "1"}
	g.get(0, "", "resource/default/key/1")
	v.job("index", "--expires", time.Now().Add(15*time.Second).UTC().Format(time.RFC3339))
	eventually(t, "the index is stale", func() bool { return !broker.affirms("1") })
	g.get(1, `"reason":"policy-denied"`, "resource/default/key/1")
	g.get(1, `"reason":"not-affirming"`, "pki/certificate")
}
