package main

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const (
	conformanceIdentity = "https://github.com/sigstore-conformance/extremely-dangerous-public-oidc-beacon/.github/workflows/extremely-dangerous-oidc-beacon.yml@refs/heads/main"
	conformanceIssuer   = "https://token.actions.githubusercontent.com"
)

// conformanceRefusals holds, for each case that must fail, what rvctl must say:
// a reason in brackets for exit status 1, other words for status 2.
var conformanceRefusals = map[string]string{
	"bundle-empty-certificate-chain":                       "missing verification material",
	"bundle-from-wrong-instance":                           "(unknown-log)",
	"bundle-invalid-base64-signature":                      "invalid value for bytes field signature",
	"bundle-malformed-json":                                "the JSON ends too early",
	"bundle-negative-log-index":                            "(missing-proof)",
	"bundle-unknown-version":                               "unsupported media type",
	"bundle-with-root-cert":                                "(untrusted-certificate)",
	"checkpoint-bad-keyhint":                               "(unsigned-checkpoint)",
	"checkpoint-wrong-roothash":                            "(bad-proof)",
	"dsse-invalid-sig":                                     "(entry-signature)",
	"dsse-mismatch-envelope":                               "(entry-payload)",
	"dsse-mismatch-sig":                                    "(entry-signature)",
	"inclusion-proof-corrupted-hash":                       "(bad-proof)",
	"incorrect-public-key":                                 "(bad-proof)",
	"integrated-time-in-future":                            "(certificate-time)",
	"intoto-expired-certificate":                           "(certificate-time)",
	"intoto-log-entry-mismatch":                            "(entry-kind)",
	"intoto-missing-inclusion-proof":                       "(missing-proof)",
	"intoto-set-outside-signing-cert-validity":             "(certificate-time)",
	"intoto-tsa-timestamp-outside-cert-validity":           "(certificate-time)",
	"invalid-checkpoint-signature":                         "(bad-checkpoint)",
	"invalid-ct-key":                                       "(untrusted-certificate)",
	"invalid-inclusion-proof":                              "(unsigned-checkpoint)",
	"managed-key-no-key":                                   "(untrusted-signer)",
	"managed-key-wrong-key":                                "not on curve",
	"message-digest-mismatch":                              "(artifact-mismatch)",
	"rekor2-checkpoint-missing-log-signature":              "(unsigned-checkpoint)",
	"rekor2-checkpoint-missing-origin":                     "(bad-checkpoint)",
	"rekor2-checkpoint-missing-root-hash":                  "(bad-checkpoint)",
	"rekor2-checkpoint-missing-size":                       "(bad-checkpoint)",
	"rekor2-checkpoint-no-matching-signature":              "(bad-checkpoint)",
	"rekor2-dsse-invalid-sig":                              "(entry-signature)",
	"rekor2-dsse-mismatch-envelope":                        "(entry-payload)",
	"rekor2-dsse-mismatch-sig":                             "(entry-signature)",
	"rekor2-no-inclusion-proof":                            "(missing-proof)",
	"rekor2-no-timestamp":                                  "(no-timestamp)",
	"rekor2-timestamp-outside-trust-root-tsa-validity":     "(no-timestamp)",
	"rekor2-timestamp-outside-tsa-cert-validity":           "(no-timestamp)",
	"rekor2-timestamp-payload-mismatch":                    "(no-timestamp)",
	"rekor2-timestamp-untrusted-tsa-with-embedded-cert":    "(no-timestamp)",
	"rekor2-timestamp-untrusted-tsa-without-embedded-cert": "(no-timestamp)",
	"rekor2-timestamp-with-incorrect-time":                 "invalid value for bytes field signedTimestamp", // its base64 has line breaks
	"set-invalid-signature":                                "(bad-entry-timestamp)",
	"signature-mismatch":                                   "(entry-signature)",
	"trust-root-tlog-missing-validity-start":               "validity period start",
	"wrong-hashedrekord-artifact":                          "(entry-payload)",
	"wrong-hashedrekord-cert-and-sig":                      "(entry-signature)",
	"wrong-hashedrekord-entry":                             "(entry-payload)",
	"wrong-material":                                       "(artifact-mismatch)",
}

// TestSigstoreConformance runs the bundle cases of sigstore-conformance.
func TestSigstoreConformance(t *testing.T) {
	bundles, err := filepath.Glob(filepath.Join(testkit.Data(t, "sigstore-conformance"), "*", "bundle.sigstore.json"))
	if err != nil {
		t.Fatal(err)
	}
	var verified, refused, toRefuse int
	for _, bundle := range bundles {
		dir := filepath.Dir(bundle)
		name, mustFail := strings.CutSuffix(filepath.Base(dir), "_fail")
		passed := t.Run(filepath.Base(dir), func(t *testing.T) {
			if mustFail == (conformanceRefusals[name] == "") {
				t.Fatal("conformanceRefusals is out of date")
			}
			runConformanceCase(t, dir, conformanceRefusals[name])
		})
		switch {
		case mustFail && passed:
			toRefuse, refused = toRefuse+1, refused+1
		case mustFail:
			toRefuse++
		case passed:
			verified++
		}
	}
	t.Logf("by path and by digest: verified %d of %d, refused %d of %d", verified, len(bundles)-toRefuse, refused, toRefuse)
	if len(bundles) != 70 || toRefuse != 49 {
		t.Errorf("found %d cases, %d of them to refuse; want 70 and 49", len(bundles), toRefuse)
	}
}

func runConformanceCase(t *testing.T, dir, refusal string) {
	pathOr := func(name, shared string) string {
		if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
			return filepath.Join(dir, name)
		}
		return filepath.Join(dir, "..", shared)
	}
	textOr := func(name, usual string) string {
		if text, err := os.ReadFile(filepath.Join(dir, name)); err == nil {
			return strings.TrimSpace(string(text))
		}
		return usual
	}
	args := []string{"verify-bundle", "--home", t.TempDir(), "--bundle", filepath.Join(dir, "bundle.sigstore.json"),
		"--trusted-root", pathOr("trusted_root.json", "production_trusted_root.json")}
	if textOr("key.pub", "") != "" {
		args = append(args, "--key", filepath.Join(dir, "key.pub"))
	} else {
		args = append(args, "--certificate-identity", textOr("identity", conformanceIdentity), "--certificate-oidc-issuer", textOr("issuer", conformanceIssuer))
	}
	artifact := pathOr("artifact", "a.txt")
	content, err := os.ReadFile(artifact)
	if err != nil {
		t.Fatal(err)
	}
	want := 0
	if strings.HasPrefix(refusal, "(") {
		want = 1
	} else if refusal != "" {
		want = 2
	}
	for _, operand := range []string{artifact, fmt.Sprintf("sha256:%x", sha256.Sum256(content))} {
		cmd := exec.Command("rvctl", append(slices.Clone(args), operand)...)
		output, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != want || !strings.Contains(string(output), refusal) {
			t.Errorf("%s: %v, want status %d and %q:\n%s", operand, err, want, refusal, output)
		}
	}
}
