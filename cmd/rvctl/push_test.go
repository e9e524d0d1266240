package main

import (
	"bufio"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"maps"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/rvpstest"
)

// pusher returns a user with one release in the store, and the public half of their admin.key.
func pusher(t *testing.T) (user, ed25519.PublicKey) {
	u, key := newUser(t), ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	u.write("admin.key", pemText("PRIVATE KEY", orFatal(x509.MarshalPKCS8PrivateKey(key))(t)))
	u.write("app", "")
	u.succeeds("release", "--artifact-type", "binary", "--artifact", "app", "--artifact-id", "app", "--artifact-version", "1", "--out", "one", "--import")
	return u, key.Public().(ed25519.PublicKey)
}

func pemText(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func (u user) revokeOne() {
	u.succeeds("revoke", "one/release-manifest.trustee-bundle.json", "--reason", "leaked", "--out", "revoked")
	u.succeeds("import", "revoked/revocation.bundle.json")
}

const (
	emptyFileDigest = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"
	allWithdrawn    = "rvctl: every value was withdrawn"
)

func TestPushFollowsAReleaseToItsRevocation(t *testing.T) {
	t.Parallel()
	u, admin := pusher(t)
	provider := &rvpstest.Provider{Family: rvpstest.AnolisOld, Values: map[string]string{"theirs": `["t"]`}}
	holds := func(app string) {
		t.Helper()
		if want := map[string]string{"theirs": `["t"]`, "app": `["` + app + `"]`}; !maps.Equal(provider.Values, want) {
			t.Fatalf("the target holds %v, want %v", provider.Values, want)
		}
	}
	push := []string{"values", "push", "--gateway", rvpstest.Serve(t, provider.HTTP(admin))}
	u.refuses("denied", push...)
	push = append(push, "--admin-key", "admin.key")
	if out := u.exits(0, "would have changed 1 of 1 name", append(push, "--dry-run")...); out != "add  app  +1 -0\n" || provider.Writes != nil {
		t.Fatalf("a dry run printed %q and wrote %v", out, provider.Writes)
	}
	u.exits(0, "push on a schedule", push...)
	holds(emptyFileDigest)
	u.exits(0, "Changed 0 of 1 name", push...)

	u.revokeOne()
	u.exits(0, "will be absent for a moment", append(push, "--dry-run")...)
	out := u.exits(0, "absent for a moment: app", append(push, "--json")...)
	if !strings.Contains(out, `"action": "withdraw"`) || !strings.Contains(out, emptyFileDigest) {
		t.Errorf("got %s", out)
	}
	holds(allWithdrawn)
}

func TestPushSaysWhenTheTargetDoesNotHoldTheValues(t *testing.T) {
	t.Parallel()
	u, _ := pusher(t)
	provider := &rvpstest.Provider{Family: rvpstest.From016, Refuse: func(operation, _ string) error {
		return map[string]error{"register": rvpstest.ErrIgnore}[operation]
	}}
	u.refuses("not-confirmed", "values", "push", "--rvps", strings.TrimPrefix(rvpstest.Serve(t, provider.GRPC()), "http://"))

	stopped := httptest.NewServer(provider.GRPC())
	stopped.Close()
	u.exits(3, "connection refused", "values", "push", "--rvps", stopped.URL)
	u.exits(3, "connection refused", "values", "push", "--kbs", stopped.URL)
	u.rejects("name one target", "values", "push")
	u.rejects("is not HOST:PORT", "values", "push", "--rvps", "127.0.0.1")
	u.rejects("push to its RVPS", "values", "push", "--kbs", stopped.URL, "--trustee", "v0.13")
	u.refuses("no-value", "values", "push", "--kbs", stopped.URL, "--store", "mistyped.db")
}

func TestPushToServe(t *testing.T) {
	t.Parallel()
	u, admin := pusher(t)
	u.write("admin.pub", pemText("PUBLIC KEY", orFatal(x509.MarshalPKIXPublicKey(admin))(t)))
	server := exec.CommandContext(t.Context(), "rvctl", "serve", "--home", "served", "--store", "served.db",
		"--listen", "off", "--grpc-listen", "127.0.0.1:0", "--admin-key", "admin.pub", "--insecure-allow-unsigned")
	server.Dir = u.dir
	announced := bufio.NewReader(orFatal(server.StdoutPipe())(t))
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Wait() })
	var address string
	for found := false; !found; {
		address, found = strings.CutPrefix(strings.TrimSpace(orFatal(announced.ReadString('\n'))(t)), "gRPC  ")
	}

	push := []string{"values", "push", "--rvps", address, "--trustee", "v0.21"}
	u.refuses("denied", push...)
	for _, want := range []string{emptyFileDigest, allWithdrawn} {
		u.succeeds(append(push, "--admin-key", "admin.key")...)
		got := u.succeeds("values", "get", "app", "--json", "--store", "served.db")
		if strings.Trim(got, "[]\" \n") != want {
			t.Fatalf("the server holds %s, want %s", got, want)
		}
		if want == emptyFileDigest {
			u.revokeOne()
		}
	}
}

func TestPushOverTLS(t *testing.T) {
	t.Parallel()
	u, admin := pusher(t)
	provider := &rvpstest.Provider{Family: rvpstest.From016}
	server := httptest.NewUnstartedServer(provider.HTTP(admin))
	server.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	server.StartTLS()
	defer server.Close()
	u.write("tls.crt", pemText("CERTIFICATE", server.Certificate().Raw))
	u.write("tls.key", pemText("PRIVATE KEY", orFatal(x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey))(t)))
	u.rejects("no Ed25519 key", "values", "push", "--kbs", server.URL, "--admin-key", "tls.key")
	push := []string{"values", "push", "--kbs", server.URL, "--admin-key", "admin.key", "--client-cert", "tls.crt", "--client-key", "tls.key"}
	u.exits(2, "SSL_CERT_FILE", push...)
	u.succeeds(append(push, "--ca-cert", "tls.crt")...)
	if provider.Values["app"] != `["`+emptyFileDigest+`"]` {
		t.Errorf("the target holds %v", provider.Values)
	}
}
