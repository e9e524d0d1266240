package audit_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/secure-systems-lab/go-securesystemslib/dsse"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/testing/logtest"
	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// sizes lie around the first tile of each level.
var sizes = []int64{1, 2, 3, 255, 256, 257, 65_535, 65_536, 65_537}

// digest is the value of "proxy" in every release here.
var digest = strings.Repeat("ab", sha256.Size)

var noExpiry time.Time

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type publisher struct{ key *ecdsa.PrivateKey }

func newPublisher() publisher {
	return publisher{must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
}

func (p publisher) der() []byte { return must(x509.MarshalPKIXPublicKey(p.key.Public())) }

func (p publisher) rule(name string) verify.PublisherRule {
	return verify.PublisherRule{Name: name, Keys: []string{string(must(pki.PublicPEM(p.key.Public())))}}
}

func (p publisher) policyFile(roots ...string) verify.PolicyFile {
	return verify.PolicyFile{TrustedRoots: roots, Publishers: []verify.PublisherRule{p.rule("platform")}}
}

func newAuditor(t testing.TB, file verify.PolicyFile, locations ...string) *audit.Auditor {
	return &audit.Auditor{Policy: must(verify.NewPolicy(file, "")), Locations: locations, StateFile: filepath.Join(t.TempDir(), "state.json")}
}

// auditor trusts p and log, and reads the log from its folder.
func (p publisher) auditor(t testing.TB, log *logtest.Log) *audit.Auditor {
	return newAuditor(t, p.policyFile(log.TrustedRoot()), log.Dir)
}

// at returns a with the same state and other logs.
func at(a *audit.Auditor, locations ...string) *audit.Auditor {
	other := *a
	other.Locations = locations
	return &other
}

func payload(version string, expires time.Time) []byte {
	m := manifest.Manifest{
		Release:      manifest.Release{ID: "app", Version: version, Expires: expires},
		Measurements: map[string]manifest.Measurement{"proxy": {Algorithm: "sha256", Value: digest}},
	}
	return must(m.Marshal())
}

func (p publisher) sign(payloadType string, payload []byte) []byte {
	sum := sha256.Sum256(dsse.PAE(payloadType, payload))
	return must(ecdsa.SignASN1(rand.Reader, p.key, sum[:]))
}

func (p publisher) bundle(payloadType string, payload []byte, logs ...*logtest.Log) *manifest.Bundle {
	signature := &manifest.Signature{Bytes: p.sign(payloadType, payload)}
	for _, log := range logs {
		log.Add(testbundle.HashedRekord(dsse.PAE(payloadType, payload), signature.Bytes, "publicKey", p.der()))
		signature.Entries = append(signature.Entries, log.Entry(log.Size()-1))
	}
	return &manifest.Bundle{PayloadType: payloadType, Payload: payload, Signatures: []*manifest.Signature{signature}}
}

func document(b *manifest.Bundle) audit.Document {
	return audit.Document{Name: "bundle.json", Data: must(b.Marshal())}
}

func (p publisher) release(version string, logs ...*logtest.Log) audit.Document {
	return document(p.bundle(manifest.ReleaseType, payload(version, noExpiry), logs...))
}

func (p publisher) revoke(release audit.Document, log *logtest.Log) audit.Document {
	revocation := manifest.Revocation{Revokes: must(manifest.ParseBundle(release.Data)).Digest(), Reason: "withdrawn"}
	return document(p.bundle(manifest.RevocationType, must(revocation.Marshal()), log))
}

// releaseTo logs a release in a real log.
func (p publisher) releaseTo(t *testing.T, w rekor.Writer, version string) audit.Document {
	t.Helper()
	text := payload(version, noExpiry)
	signature := p.sign(manifest.ReleaseType, text)
	entry, err := w.Append(t.Context(), rekor.Submission{PayloadType: manifest.ReleaseType, Payload: text, Signature: signature, Key: p.key.Public()})
	if err != nil {
		t.Fatal(err)
	}
	return document(&manifest.Bundle{PayloadType: manifest.ReleaseType, Payload: text,
		Signatures: []*manifest.Signature{{Bytes: signature, Entries: []*rekor.Entry{entry}}}})
}

// expect returns a check of an audit's outcome: "pass", a refusal's reason, "unfinished" or "bad input".
func expect(t testing.TB, want string) func(*audit.Report, error) *audit.Report {
	return func(report *audit.Report, err error) *audit.Report {
		t.Helper()
		if err == nil {
			err = report.Err()
		}
		expectError(t, want, err)
		return report
	}
}

func expectError(t testing.TB, want string, err error) {
	t.Helper()
	got := []string{"pass", fault.Reason(err), "bad input", "unfinished"}[fault.Status(err)]
	if got != want {
		t.Fatalf("got %s (%v), want %s", got, err, want)
	}
}

// expectSteps compares the first letters of the first subject's statuses, such as "PPFS".
func expectSteps(t *testing.T, report *audit.Report, want string) {
	t.Helper()
	got := ""
	for _, step := range report.Subjects[0].Steps {
		if got += string(step.Status[0]); step.Detail == "" {
			t.Errorf("the step %s gives no reason", step.Step)
		}
	}
	if got != want {
		t.Errorf("steps %s, want %s: %+v", got, want, report.Subjects[0].Steps)
	}
}

func readFile(path string) audit.Document {
	return audit.Document{Name: path, Data: must(os.ReadFile(path))}
}

// keepsState returns a check that the state file is still as it is now.
func keepsState(t *testing.T, a *audit.Auditor) func() {
	before, _ := os.ReadFile(a.StateFile)
	return func() {
		t.Helper()
		if after, _ := os.ReadFile(a.StateFile); string(after) != string(before) {
			t.Errorf("the state changed from %s to %s", before, after)
		}
	}
}

func writeFile(t testing.TB, path string, format string, args ...any) {
	t.Helper()
	if err := os.WriteFile(path, fmt.Appendf(nil, format, args...), 0o644); err != nil {
		t.Fatal(err)
	}
}
