package audit_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"net/url"
	"runtime"
	"syscall"
	"testing"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

// millionEntryAudit returns an audit that reports how many tiles it fetched. The entry, the
// bundle's checkpoint, the last one seen and the latest share no tile that they could avoid sharing.
func millionEntryAudit(t testing.TB) func() int {
	p, log := newPublisher(), logtest.New(t).Grow(100_001)
	bundle := p.bundle(manifest.ReleaseType, payload("1", noExpiry), log)
	bundle.Signatures[0].Entries[0] = log.Grow(400_001).Entry(100_001)
	server := logtest.Serve(log.Grow(1_000_000))
	a := at(p.auditor(t, log), server.URL)
	return func() int {
		writeFile(t, a.StateFile, "%s", scriptState(log, 700_001))
		expect(t, "pass")(a.Releases(t.Context(), audit.Release{Document: document(bundle)}))
		return len(server.Requests("/tile/"))
	}
}

func TestAMillionEntriesTakeFewTiles(t *testing.T) {
	if testing.Short() {
		t.Skip("writes 8,000 tiles")
	}
	if tiles := millionEntryAudit(t)(); tiles > 25 {
		t.Errorf("fetched %d tiles", tiles)
	}
}

func BenchmarkReleaseAmongAMillion(b *testing.B) {
	run := millionEntryAudit(b)
	for b.Loop() {
		b.ReportMetric(float64(run()), "tiles/op")
	}
}

// strangers returns entries by other signers, with bare keys or with certificates of Fulcio's shape.
func strangers(keyless bool) func(int64) []byte {
	bodies := make([][]byte, 1000)
	for i := range bodies {
		p := newPublisher()
		verifier, der := "publicKey", p.der()
		if keyless {
			workflow := fmt.Sprintf("https://ci.example/team/app-%d/.ci/release.yml@refs/heads/main", i)
			template := &x509.Certificate{URIs: []*url.URL{must(url.Parse(workflow))}}
			for number := 8; number <= 22; number++ {
				template.ExtraExtensions = append(template.ExtraExtensions, pkix.Extension{
					Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 57264, 1, number}, Value: must(asn1.MarshalWithParams(workflow[:50], "utf8")),
				})
			}
			verifier, der = "x509Certificate", selfSigned(p, template)
		}
		bodies[i] = testbundle.HashedRekord(der, p.sign("", der), verifier, der)
	}
	return func(index int64) []byte { return bodies[index%int64(len(bodies))] }
}

// cpuSeconds gives a measure that other work on the machine disturbs less than the clock.
func cpuSeconds() float64 {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9
}

// BenchmarkSigner scans logs of two sizes, so that one run shows whether memory grows with the log.
func BenchmarkSigner(b *testing.B) {
	for _, c := range []struct {
		name    string
		keyless bool
		size    int64
	}{{"keys", false, 100_000}, {"keys", false, 1_000_000}, {"certificates", true, 100_000}} {
		b.Run(fmt.Sprint(c.name, "/", c.size), func(b *testing.B) {
			p, log := newPublisher(), logtest.New(b)
			log.Filler = strangers(c.keyless)
			o := audit.SignerOptions{Known: []audit.Document{p.release("1", log.Grow(c.size-1))}, Rescan: true}
			file := p.policyFile(log.TrustedRoot())
			if c.keyless {
				file.Publishers[0].Identities = []verify.IdentityRule{{Issuer: testserver.Issuer, Subject: "release@example.com"}}
			}
			a := newAuditor(b, file, log.Dir)
			runtime.GC() // frees the hashes with which the log was made

			var peak uint64
			o.Progress = func(uint64, uint64) {
				var memory runtime.MemStats
				runtime.ReadMemStats(&memory)
				peak = max(peak, memory.HeapAlloc)
			}
			start := cpuSeconds()
			for b.Loop() {
				if uses := expect(b, "pass")(a.Signer(b.Context(), o)).Uses; len(uses) != 1 {
					b.Fatalf("found %+v", uses)
				}
			}
			b.ReportMetric(float64(c.size)*float64(b.N)/b.Elapsed().Seconds(), "entries/s")
			b.ReportMetric(float64(c.size)*float64(b.N)/(cpuSeconds()-start), "entries/cpu-s")
			b.ReportMetric(float64(peak)/(1<<20), "heap-MiB")
		})
	}
}
