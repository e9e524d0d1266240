package verify_test

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if !strings.Contains(fmt.Sprint(err), text) {
		t.Fatalf("got %v, want it to say %q", err, text)
	}
}

// Each altered entry stands beside a good one, which alone would be enough.
func TestEveryEntryOfATrustedLogMustBeTrue(t *testing.T) {
	policy := newPolicy(t, bothLogs, verify.PublisherRule{Keys: keys(alice)})
	for name, c := range map[string]struct {
		edit   func(*rekor.Entry)
		reason string
	}{
		"no proof":          {func(e *rekor.Entry) { e.InclusionProof = nil }, "missing-proof"},
		"another index":     {func(e *rekor.Entry) { e.LogIndex++ }, "bad-proof"},
		"another tree size": {func(e *rekor.Entry) { e.InclusionProof.TreeSize++ }, "bad-proof"},
		"another body":      {func(e *rekor.Entry) { e.CanonicalizedBody = append(e.CanonicalizedBody, ' ') }, "bad-proof"},
		"a short root hash": {func(e *rekor.Entry) {
			e.InclusionProof.Checkpoint.Envelope = "b.test\n1\nAAAA\n\n— b.test AAAAAAAA\n"
		}, "bad-checkpoint"},
	} {
		t.Run(name, func(t *testing.T) {
			bundle := alice.Sign(app, logA, logB)
			c.edit(bundle.Entries()[1])
			_, err := policy.Verify(bundle, verify.Options{})
			wantReason(t, err, c.reason)
		})
	}
}

func TestLogKeyValidityAtRekorV1sTime(t *testing.T) {
	dir := filepath.Join(testkit.Root(), "testdata", "releases", "script-v1")
	bundle := must(manifest.ParseBundle(readFile(t, dir, "release-manifest.trustee-bundle.json")))
	logged := time.Unix(bundle.Entries()[0].GetIntegratedTime(), 0)
	for _, c := range []struct {
		start, end, at time.Duration
		reason         string
	}{
		{0, 0, time.Hour, ""},
		{-time.Hour, -time.Second, -time.Minute, "log-key-validity"},
		{time.Second, time.Hour, time.Minute, "log-key-validity"},
	} {
		validFor := fmt.Sprintf(`"validFor":{"start":%q,"end":%q}`, logged.Add(c.start).Format(time.RFC3339), logged.Add(c.end).Format(time.RFC3339))
		logRoot := regexp.MustCompile(`"validFor":\s*{[^}]*}`).ReplaceAllString(string(readFile(t, dir, "trusted_root.json")), validFor)
		policy := newPolicy(t, []string{logRoot}, verify.PublisherRule{Keys: []string{filepath.Join(dir, "signer.pub")}})
		_, err := policy.Verify(bundle, verify.Options{At: logged.Add(c.at)})
		wantReason(t, err, c.reason)
	}
}

func TestIndexHashStandsInForAVersion(t *testing.T) {
	statement := &manifest.Bundle{PayloadType: manifest.StatementType, Payload: fmt.Appendf(nil,
		`{"_type":"https://in-toto.io/Statement/v0.1","predicateType":"https://slsa.dev/provenance/v1",`+
			`"subject":[{"name":"app","digest":{"sha256":%q}},{"name":"artifact-index-hash","digest":{"sha256":%q}}]}`,
		testbundle.Digest("content"), testbundle.Digest("app1.0"))}
	v, err := newPolicy(t, bothLogs, verify.PublisherRule{Keys: keys(alice)}).Verify(alice.Sign(statement, logA), verify.Options{})
	wantReason(t, err, "")
	for version, reason := range map[string]string{"1.0": "", "2.0": "version-mismatch"} {
		_, err := v.Select(verify.Item{SLSA: true, ID: "app", Type: "binary", Version: version})
		wantReason(t, err, reason)
	}
}
