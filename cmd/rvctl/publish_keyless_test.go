package main_test

import (
	"bytes"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

var workflow = testserver.Identity{Subject: "https://ci.test/org/app/release.yml@refs/tags/v1"}

func trustWorkflow(roots ...string) []string {
	flags := []string{"--certificate-identity", workflow.Subject, "--certificate-oidc-issuer", testserver.Issuer}
	for _, root := range roots {
		flags = append(flags, "--trusted-root", root)
	}
	return flags
}

func keylessFlags(t *testing.T, s *testserver.Instance, more ...string) []string {
	return append([]string{"--signing-config", s.SigningConfig, "--identity-token", s.CA.Token(t, workflow)}, more...)
}

func TestKeylessByEverySourceOfToken(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	token, config := s.CA.Token(t, workflow), []string{"--signing-config", s.SigningConfig}
	urls := []string{"--fulcio-url", s.CA.URL, "--timestamp-url", s.TSA.URL, "--rekor-url", s.Log.URL}
	var github []string
	for name, value := range s.CA.GitHubActions(t, workflow) {
		github = append(github, name+"="+value)
	}
	type source struct{ flags, env []string }
	together(t, map[string]source{
		"flag":           {flags: slices.Concat(urls, []string{"--identity-token", token})},
		"file":           {flags: slices.Concat(config, []string{"--identity-token", "token"})},
		"GitHub Actions": {config, github},
		"variable":       {urls, []string{"SIGSTORE_ID_TOKEN=" + token}},
	}, func(t *testing.T, from source) {
		r := newRunner(t).with(from.env...)
		r.write("token", token+"\n")
		r.ok(releaseApp(append(from.flags, "--trusted-root", s.TrustedRoot, "--import")...)...)
		r.accepts(trustWorkflow(s.TrustedRoot)...)
		r.fails(1, "(untrusted-signer)", slices.Concat([]string{"verify", outBundle}, trustWorkflow(s.TrustedRoot), []string{"--certificate-identity", "other@ci.test"})...)
		if !strings.Contains(r.ok("values", "get", "app", "--json"), appDigest) {
			t.Error("the value is not in the store")
		}
	})

	t.Run("a key with the signing config", func(t *testing.T) {
		r, key := newRunner(t), newKeyPair(t)
		r.ok(releaseApp(append(config, "--sign-key", key.private)...)...)
		r.accepts("--key", key.public, "--trusted-root", s.TrustedRoot)
		logV2(s.Log).holds(t, 1, key)
	})
	t.Run("in-toto", func(t *testing.T) {
		r := newRunner(t)
		r.ok(releaseApp(keylessFlags(t, s, "--in-toto")...)...)
		sigstoreGoVerifies(t, r, s.TrustedRoot, nil)
	})
}

func TestKeylessRunsAgainWithItsFirstSignature(t *testing.T) {
	t.Parallel()
	s, r := testserver.Sigstore(t), newRunner(t)
	proxy := newFaultyProxy(t, s.Log.URL, onUploads(-1, afterCommit(answer(http.StatusOK))))
	command := releaseApp(keylessFlags(t, s, "--rekor-url", proxy.url, "--rekor-read-url", s.Log.ReadURL, "--trusted-root", s.TrustedRoot)...)
	r.fails(3, "no second log entry", command...)
	proxy.set(nil)
	r.ok(command...)
	r.accepts(trustWorkflow(s.TrustedRoot)...)

	// A fresh runner that was given only the bundle.
	fresh := newRunner(t)
	fresh.write(outBundle, string(r.read(outBundle)))
	fresh.ok(command...)
	if size := treeSize(s.Log.Dir); size != 1 || !bytes.Equal(fresh.read(outBundle), r.read(outBundle)) {
		t.Errorf("the log has %d entries, or the bundle has changed", size)
	}
}

func TestKeylessFailuresLogNothing(t *testing.T) {
	t.Parallel()
	s, late := testserver.Sigstore(t), testserver.TSA(t)
	late.Skew(time.Hour)
	down, expired := newFaultyProxy(t, s.CA.URL, hangUp).url, workflow
	expired.Expires = time.Now().Add(-time.Minute)
	type failure struct {
		status  int
		message string
		flags   []string
	}
	together(t, map[string]failure{
		"no token":      {2, "id-token: write", []string{"--signing-config", s.SigningConfig}},
		"no Fulcio":     {2, "needs --sigstore", []string{"--identity-token", "a.b.c"}},
		"no timestamp":  {2, "needs a timestamp", []string{"--fulcio-url", s.CA.URL, "--rekor-url", s.Log.URL, "--identity-token", s.CA.Token(t, workflow)}},
		"also a key":    {2, "cannot go with keyless", keylessFlags(t, s, "--sign-key", "key")},
		"not a token":   {2, "neither a JWT nor a file", keylessFlags(t, s, "--identity-token", "absent")},
		"expired token": {2, "expired", keylessFlags(t, s, "--identity-token", s.CA.Token(t, expired))},
		"Fulcio down":   {3, "no certificate from", keylessFlags(t, s, "--fulcio-url", down)},
		"TSA down":      {3, "no timestamp from", keylessFlags(t, s, "--timestamp-url", down)},
		"TSA late":      {1, "(certificate-time)", keylessFlags(t, s, "--timestamp-url", late.URL)},
	}, func(t *testing.T, f failure) {
		r := newRunner(t)
		r.fails(f.status, f.message, releaseApp(f.flags...)...)
		r.lacks("out")
	})
	if size := treeSize(s.Log.Dir); size != 0 {
		t.Errorf("the log has %d entries", size)
	}
}

// Rekor v1 keeps time itself.
func testKeylessWithoutTimestamp(t *testing.T, v1 realLog) {
	r, ca := newRunner(t), testserver.Fulcio(t)
	config := testserver.SigningConfig(t, testserver.Services{Fulcio: ca.URL, RekorV1: v1.url})
	root := testserver.MergeRoots(t, ca.TrustedRoot, v1.root)
	r.ok(releaseApp("--signing-config", config, "--identity-token", ca.Token(t, workflow), "--in-toto", "--trusted-root", root, "--import")...)
	r.accepts(trustWorkflow(root)...)
	sigstoreGoVerifies(t, r, root, nil)
}

// A bundle may already hold a signature in the co-signer's name, from another authority.
func TestKeylessCosignerMakesItsOwnSignature(t *testing.T) {
	t.Parallel()
	s, other, r := testserver.Sigstore(t), testserver.Fulcio(t), newRunner(t)
	r.ok(releaseApp("--fulcio-url", other.URL, "--identity-token", other.Token(t, workflow), "--timestamp-url", s.TSA.URL)...)
	for range 2 {
		r.ok(append([]string{"sign", outBundle}, keylessFlags(t, s)...)...)
	}
	r.accepts(trustWorkflow(s.TrustedRoot)...)
	if size := treeSize(s.Log.Dir); size != 1 || len(r.signatures()) != 2 {
		t.Errorf("%d entries and %d signatures, want 1 and 2", size, len(r.signatures()))
	}
}
