package main_test

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func TestRegistryWithTLSOnLoopback(t *testing.T) {
	t.Parallel()
	registry := testserver.Registry(t)
	host, ca := registry.BehindTLS(t)
	secure, plain := "oci://"+host+"/rv:1.0", "oci://"+registry.Host+"/rv:1.0"
	for _, insecure := range []string{"", "1"} {
		r := newRunner(t).with("TRUSTEE_OCI_INSECURE=" + insecure)
		r.fails(2, "SSL_CERT_FILE", releaseApp("--provenance-store-uri", secure)...)
		r.lacks(outBundle)
		r = r.with("SSL_CERT_FILE=" + ca)
		r.ok(releaseApp("--provenance-store-uri", secure)...)
		r.ok("trust", "export", "trust")
		r.ok("import", secure, plain, "--trust", "trust/trust.yaml")
	}
}

// everyConnection returns a command for each way in which rvctl contacts a host.
func everyConnection(t *testing.T, r *runner, host string) [][]string {
	url, key := "https://"+host, newKeyPair(t)
	r.write("token", "e30.e30.e30")
	r.ok(releaseApp("--import")...)
	r.ok("trust", "export", "trust")
	trust := []string{"--trust", "trust/trust.yaml"}
	release := func(more ...string) []string {
		return slices.Concat([]string{"release", "--out", "other"}, appFlags, more)
	}
	return [][]string{
		append([]string{"verify", "oci://" + host + "/rv:1"}, trust...),
		append([]string{"import", "oci://" + host + "/rv:1"}, trust...),
		append([]string{"sync", "oci://" + host + "/rv"}, trust...),
		append([]string{"sync", url}, trust...),
		append([]string{"audit", "log", "--rekor-url", url}, trust...),
		append([]string{"audit", "release", outBundle, "--rekor-url", url}, trust...),
		{"trust", "update", "--tuf-url", url},
		{"values", "push", "--kbs", url, "--admin-token-file", "token"},
		release("--push", "oci://"+host+"/rv"),
		release("--sign-key", key.private, "--rekor-url", url),
		release("--sign-key", key.private, "--rekor-url", url, "--rekor-api-version", "2"),
		release("--timestamp-url", url),
		release("--fulcio-url", url, "--timestamp-url", url, "--rekor-url", "embedded", "--identity-token", "e30.eyJzdWIiOiJtZSJ9.e30"),
	}
}

func TestAnUnknownCAIsBadInputEverywhere(t *testing.T) {
	t.Parallel()
	host, _ := testserver.TLS(t, http.NotFoundHandler())
	r := newRunner(t)
	for _, command := range append(everyConnection(t, r, host), []string{"values", "push", "--rvps", "https://" + host}) {
		t.Run(command[0], func(t *testing.T) { (&runner{t, r.dir, r.env}).fails(2, "SSL_CERT_FILE", command...) })
	}
}

// Go asks no proxy for loopback, so the host has a name. Only the proxy ever hears of it.
func TestAProxyThatWantsALoginIsBadInputEverywhere(t *testing.T) {
	t.Parallel()
	proxy := startServer(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusProxyAuthRequired) })
	r := newRunner(t).with("HTTPS_PROXY=" + proxy)
	for _, command := range everyConnection(t, r, "server.invalid") {
		t.Run(command[0], func(t *testing.T) { (&runner{t, r.dir, r.env}).fails(2, "in HTTPS_PROXY", command...) })
	}
}

func TestARegistryThatRefusesOurMediaTypes(t *testing.T) {
	t.Parallel()
	host := testserver.Registry(t).LikeGitLab(t)
	repo, publisher, site := "oci://"+host+"/rv", newRunner(t), newRunner(t)
	trust := []string{"--trust", publisher.path("trust/trust.yaml")}
	publish := func(sequence int, args ...string) any {
		t.Helper()
		result := parseJSON([]byte(publisher.ok(append(args, "--push", repo, "--json")...)))
		if got := member(result, "index", "sequence"); got != float64(sequence) {
			t.Errorf("%q gave the index %v, want %d: %v", args, got, sequence, result)
		}
		return result
	}
	live := func(r *runner, want string) {
		t.Helper()
		if got := r.ok("status"); !strings.Contains(got, want) {
			t.Errorf("status lacks %q:\n%s", want, got)
		}
	}

	pushed := member(publish(1, releaseApp()...), "pushed", "digest")
	_, stored := httpGet("http://"+host+"/v2/rv/manifests/app_1.0.0", "application/vnd.oci.image.manifest.v1+json")
	if want := fmt.Sprintf("sha256:%x", sha256.Sum256(stored)); pushed != want {
		t.Errorf("rvctl says that it pushed %v, and the registry has %s", pushed, want)
	}
	publish(1, releaseApp()...) // a repeat finds nothing to do
	publisher.ok("trust", "export", "trust")
	site.ok(append([]string{"sync", repo}, trust...)...)
	live(site, "app 1.0.0")

	// A bundle at a tag of the user's choice is listed by the next index.
	publisher.write("app", "next\n")
	publisher.ok(releaseApp("--artifact-version", "1.1.0", "--out", "next", "--provenance-store-uri", repo+":latest")...)
	publish(2, "index")
	publish(3, "revoke", "--artifact-id", "app", "--artifact-version", "1.0.0", "--reason", "CVE-1", "--out", "revoked")
	site.ok(append([]string{"sync", repo}, trust...)...)
	live(site, "app 1.1.0")
	live(site, "CVE-1")

	// Without the index, a revocation is known by its type alone.
	newRunner(t).fails(1, "revoked", append([]string{"import", repo + ":app_1.0.0"}, trust...)...)
	newRunner(t).ok(append([]string{"import", repo + ":latest"}, trust...)...)
}

// The claim is first pushed with the usual digests. If the job dies once the index is logged,
// only the claim explains that entry, so it must be what was signed.
func TestAClaimHoldsWhatWasSignedAfterAFallback(t *testing.T) {
	t.Parallel()
	host, log, key, r := testserver.Registry(t).LikeGitLab(t), logV2(testserver.RekorV2(t)), newKeyPair(t), newRunner(t)
	repo := "oci://" + host + "/rv"
	r.ok(releaseApp(log.flags(key, "--provenance-store-uri", repo+":latest")...)...)
	proxy := newFaultyProxy(t, log.url, onUploads(-1, afterCommit(answer(http.StatusOK))))
	r.fails(3, proxy.url, append([]string{"index", "--push", repo}, log.at(proxy.url).flags(key)...)...)
	log.holds(t, 2, key)
	r.ok(append([]string{"audit", "signer", "--rekor-url", log.tiles, "--known", repo}, log.trust(key)...)...)
}

func TestJobsAtOnceLoseNothingAfterAFallback(t *testing.T) {
	t.Parallel()
	repo, r := "oci://"+testserver.Registry(t).LikeGitLab(t)+"/rv", newRunner(t)
	ids := map[string]string{"a": "a", "b": "b", "c": "c", "d": "d"}
	together(t, ids, func(t *testing.T, id string) {
		(&runner{t, r.dir, r.env}).ok(releaseApp("--artifact-id", id, "--out", id, "--push", repo)...)
	})
	r.ok("trust", "export", "trust")
	r.ok("sync", repo, "--trust", "trust/trust.yaml")
	status := r.ok("status")
	for id := range ids {
		if !strings.Contains(status, "\n"+id+" 1.0.0") {
			t.Errorf("the site lacks %s:\n%s", id, status)
		}
	}
}
