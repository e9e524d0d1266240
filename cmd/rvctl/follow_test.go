package main_test

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"oras.land/oras-go/v2"
	"oras.land/oras-go/v2/content/file"
	"oras.land/oras-go/v2/registry/remote"

	"github.com/rvctl/rvctl/internal/testing/rvpstest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// A vendor publishes to a real registry and a real log, from a fresh runner each time.
type vendor struct {
	t          testing.TB
	repository string
	key        keyPair
	log        realLog
}

func newVendor(t testing.TB) vendor {
	return vendor{t, "oci://" + testserver.Registry(t).Host + "/team/rv", newKeyPair(t), logV2(testserver.RekorV2(t))}
}

func (v vendor) flags(command ...string) []string {
	return slices.Concat(command, v.log.flags(v.key, "--push", v.repository))
}

func (v vendor) job(command ...string) { newRunner(v.t).ok(v.flags(command...)...) }

func (v vendor) revoke(id, version string) {
	v.job("revoke", "--artifact-id", id, "--artifact-version", version, "--reason", "CVE-1")
}

// newSite has a trust policy in its home that follows the vendor.
func (v vendor) newSite() *runner {
	r := newRunner(v.t)
	r.write("home/trust.yaml", fmt.Sprintf("version: 1\ntrustedRoots: [%q]\npublishers: [{name: vendor, keys: [%q], repositories: [%q]}]\n", v.log.root, v.key.public, v.repository))
	return r
}

// start runs rvctl until the test ends, and returns its standard output.
func (r *runner) start(args ...string) *bufio.Reader {
	var stderr strings.Builder
	cmd := r.command("rvctl", args...)
	cmd.Stderr = &stderr
	stdout := must(cmd.StdoutPipe())
	testkit.Check(r.t, cmd.Start())
	r.t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		if err := cmd.Wait(); err != nil || r.t.Failed() {
			r.t.Errorf("rvctl %s: %v\n%.2000s", args[0], err, &stderr)
		}
	})
	return bufio.NewReader(stdout)
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

func TestTenJobsPublishAtOnce(t *testing.T) {
	t.Parallel()
	v := newVendor(t)
	v.job(releaseApp()...)
	jobs := map[string][]string{"revoke": {"revoke", "--artifact-id", "app", "--artifact-version", "1.0.0", "--reason", "CVE-1"}, "index": {"index"}}
	for i := range 8 {
		jobs[fmt.Sprint(i)] = releaseApp("--artifact-id", fmt.Sprint("tool", i))
	}
	together(t, jobs, func(t *testing.T, command []string) { newRunner(t).ok(v.flags(command...)...) })

	site := v.newSite()
	site.ok("sync")
	if live := site.ok("values", "list"); strings.Count(live, "\ntool") != 8 || strings.Contains(live, "\napp") {
		t.Errorf("the site holds:\n%s", live)
	}
	site.ok("audit", "signer", "--rekor-url", v.log.tiles, "--known", v.repository)
}

func TestOtherToolsReadWhatWasPushed(t *testing.T) {
	t.Parallel()
	v, r := newVendor(t), newRunner(t)
	v.job(releaseApp()...)
	source := must(remote.NewRepository(strings.TrimPrefix(v.repository, "oci://")))
	source.PlainHTTP = true
	folder := must(file.New(r.path("out"))) // which is what `oras pull` writes through
	must(oras.Copy(t.Context(), source, "app_1.0.0", folder, "", oras.DefaultCopyOptions))
	testkit.Check(t, folder.Close())
	r.accepts(v.log.trust(v.key)...)
}

func TestSyncFromAStaticHost(t *testing.T) {
	t.Parallel()
	publisher, site := newRunner(t), newRunner(t)
	publisher.ok(releaseApp("--push", "oci-layout://www/rv")...)
	publisher.ok("trust", "export", site.path("home"))
	url := startServer(t, http.FileServer(http.Dir(publisher.path("www"))).ServeHTTP)
	site.fails(2, "absent", "sync", url+"/absent")
	site.ok("sync", url+"/rv")
	if !strings.Contains(site.ok("values", "get", "app"), appDigest) {
		t.Error("the value is not in the store")
	}
	publisher.ok("revoke", outBundle, "--reason", "CVE-1", "--push", "oci-layout://www/rv")
	site.ok("sync", url+"/rv")
	site.fails(1, "revoked", "values", "get", "app")
}

func TestOneCommandKeepsTrusteeCurrent(t *testing.T) {
	t.Parallel()
	v, provider := newVendor(t), &rvpstest.Provider{Family: rvpstest.Anolis, Values: map[string]string{}}
	public, private, _ := ed25519.GenerateKey(nil)
	var turn sync.Mutex
	gateway := rvpstest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		turn.Lock()
		defer turn.Unlock()
		provider.HTTP(public).ServeHTTP(w, r)
	}))
	site := v.newSite()
	isLive := func(want bool) func() bool {
		return func() bool {
			turn.Lock()
			defer turn.Unlock()
			return provider.Values["app"] != "" && strings.Contains(provider.Values["app"], appDigest) == want
		}
	}
	v.job(releaseApp()...)
	site.start("sync", "--watch", "1s", "--gateway", gateway, "--admin-key", saveKey(t, private, pkcs8(private)).private, "--export", "sample", "--out", "exported.json")
	eventually(t, "Trustee has the value", isLive(true))
	before := string(site.read("exported.json"))
	v.revoke("app", "1.0.0")
	eventually(t, "Trustee has lost the value", isLive(false))
	eventually(t, "the export has changed", func() bool { return string(site.read("exported.json")) != before })
}

// A verifier is `rvctl serve --sync 1s`.
type verifier struct{ url string }

func (v vendor) newVerifier() verifier {
	var addresses struct{ REST string }
	stdout := v.newSite().start("serve", "--sync", "1s", "--json", "--listen", "127.0.0.1:0", "--grpc-listen", "off", "--insecure-allow-sample")
	testkit.Check(v.t, json.NewDecoder(stdout).Decode(&addresses))
	return verifier{"http://" + addresses.REST}
}

// releaseGuest admits the sample guests whose SVN is the version. They all have one launch digest.
func (v vendor) releaseGuest(version string) {
	r := newRunner(v.t)
	r.write("guest.yaml", fmt.Sprintf("release: {id: guest, version: %q}\nvalues: {launch_digest: [abcde], svn: [%[1]q]}\n", version))
	r.ok(v.flags("release", "-f", "guest.yaml")...)
}

func (v verifier) affirms(version string) bool {
	evidence := base64.RawURLEncoding.EncodeToString(fmt.Appendf(nil, `{"svn":%q,"report_data":"bm9uY2U="}`, version))
	request := `{"verification_requests":[{"tee":"sample","evidence":"` + evidence + `","runtime_data":{"raw":"bm9uY2U"}}],"policy_ids":["default"]}`
	response, err := http.Post(v.url+"/attestation", "application/json", strings.NewReader(request))
	if err != nil {
		panic(err)
	}
	defer response.Body.Close()
	token := strings.Split(string(must(io.ReadAll(response.Body))), ".")
	return len(token) == 3 && bytes.Contains(must(base64.RawURLEncoding.DecodeString(token[1])), []byte(`"affirming"`))
}

func TestServeRefusesAGuestOnceItIsRevoked(t *testing.T) {
	t.Parallel()
	v := newVendor(t)
	v.releaseGuest("1")
	v.releaseGuest("2")
	verifier := v.newVerifier()
	eventually(t, "the guest is affirmed", func() bool { return verifier.affirms("1") })
	v.revoke("guest", "1")
	eventually(t, "the guest is refused", func() bool { return !verifier.affirms("1") })
	if !verifier.affirms("2") {
		t.Error("the other version is refused too")
	}
	for path, want := range map[string]string{"/": "CVE-1", "/metrics": `rvctl_index_sequence{publisher="vendor",source="` + v.repository + `"} 3`} {
		eventually(t, path+" shows "+want, func() bool {
			_, body := httpGet(verifier.url+path, "*/*")
			return strings.Contains(string(body), want)
		})
	}
}

// BenchmarkRevocationArrives reports the longest time from the start of `revoke` until `serve --sync 1s` refuses the guest.
func BenchmarkRevocationArrives(b *testing.B) {
	v := newVendor(b)
	v.releaseGuest("0")
	verifier := v.newVerifier()
	var whole, afterExit time.Duration
	for i := 1; b.Loop(); i++ {
		version := fmt.Sprint(i)
		v.releaseGuest(version)
		eventually(b, "the guest is affirmed", func() bool { return verifier.affirms(version) })
		start := time.Now()
		v.revoke("guest", version)
		exited := time.Now()
		eventually(b, "the guest is refused", func() bool { return !verifier.affirms(version) })
		whole, afterExit = max(whole, time.Since(start)), max(afterExit, time.Since(exited))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(whole.Seconds(), "s-from-start")
	b.ReportMetric(afterExit.Seconds(), "s-from-exit")
}
