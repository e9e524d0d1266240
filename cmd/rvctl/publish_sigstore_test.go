package main_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

func TestSigstoreWithOneFlag(t *testing.T) {
	t.Parallel()
	s, r, key := testserver.Sigstore(t), newRunner(t), newKeyPair(t)
	mirror := s.Mirror(t).Flags()
	flags := append([]string{"--sigstore"}, mirror...)
	r.fails(2, "id-token: write", releaseApp(flags...)...)
	r.fails(2, "no effect without --sigstore", releaseApp(mirror...)...)
	r.fails(2, "cannot go with --signing-config", releaseApp(append(flags, "--signing-config", s.SigningConfig)...)...)
	r.fails(1, "(bad-signature)", releaseApp("--sigstore", mirror[0], "--tuf-root", testserver.TUF(t).Root)...)

	r.ok(releaseApp(append(flags, "--sign-key", key.private)...)...)
	r.with("SIGSTORE_ID_TOKEN=" + s.CA.Token(t, workflow)).ok(append([]string{"sign", outBundle, "--import"}, flags...)...)
	r.lacks("home/log")
	r.lacks("home/trusted_root.json")
	r.ok(append([]string{"trust", "update"}, mirror...)...)
	r.ok("verify", outBundle, "--sigstore", "--key", key.public)
	r.ok(append([]string{"verify", outBundle, "--sigstore"}, trustWorkflow()...)...)
	r.ok("audit", "log", "--sigstore", "--rekor-url", s.Log.Dir)
}

// The files are those that Sigstore publishes, on a mirror of the test's own.
func TestADryRunNamesSigstoresServices(t *testing.T) {
	t.Parallel()
	mirror, files, r := testserver.TUF(t), map[string][]byte{}, newRunner(t)
	for _, name := range []string{"trusted_root.json", "signing_config.v0.2.json", "signing_config_rekor_v2.v0.2.json"} {
		files[name] = must(os.ReadFile(testkit.Data(t, "sigstore/public/"+name)))
	}
	mirror.Publish(t, time.Now().Add(time.Hour), files)
	for log, command := range map[string][]string{
		"https://rekor.sigstore.dev":           releaseApp(),
		"https://log2025-1.rekor.sigstore.dev": {"index", "--push", "oci-layout://rv", "--rekor-api-version", "2"},
	} {
		for _, format := range []string{"--json", "--json=false"} {
			plan := r.ok(slices.Concat(command, mirror.Flags(), []string{"--sigstore", "--dry-run", format})...)
			for _, service := range []string{log, "https://fulcio.sigstore.dev", "https://timestamp.sigstore.dev"} {
				if !strings.Contains(plan, service) {
					t.Errorf("%s is not in the plan:\n%s", service, plan)
				}
			}
		}
	}
	r.lacks("home")
}

func TestNothingIsLoggedThatTheRootWouldRefuse(t *testing.T) {
	t.Parallel()
	s, r := testserver.Sigstore(t), newRunner(t)
	for reason, roots := range map[string][]string{
		"no-timestamp":          {s.CA.TrustedRoot, s.Log.TrustedRoot},
		"untrusted-certificate": {s.TSA.TrustedRoot, s.Log.TrustedRoot},
		"unknown-log":           {s.CA.TrustedRoot, s.TSA.TrustedRoot, testserver.RekorV2(t).TrustedRoot},
	} {
		root := testserver.MergeRoots(t, roots...)
		r.write("trust.yaml", "trustedRoots: ["+root+"]\npublishers: [{identities: [{issuer: '"+testserver.Issuer+"', subject: '"+workflow.Subject+"'}]}]")
		for _, command := range [][]string{
			releaseApp("--trusted-root", root), releaseApp("--import", "--trust", "trust.yaml"), {"index", "--push", "oci-layout://rv", "--trusted-root", root},
		} {
			r.fails(1, "("+reason+")", append(command, keylessFlags(t, s, "--rekor-read-url", s.Log.Dir)...)...)
		}
	}
	if size := treeSize(s.Log.Dir); size != 0 {
		t.Errorf("the log has %d entries", size)
	}
}

func TestNothingIsLoggedThatAPinnedStoreWouldRefuse(t *testing.T) {
	t.Parallel()
	r := newRunner(t)
	r.ok(releaseApp("--artifact-version", "2", "--import", "--operation", "refresh")...)
	r.ok("trust", "set", "home/trust.yaml", "--final")
	r.write("app", "other")
	r.fails(1, "(conflict)", releaseApp("--artifact-version", "2", "--out", "again", "--import")...)
	r.fails(1, "(rollback)", releaseApp("--artifact-version", "1.5", "--out", "lower", "--import")...)
	if size := treeSize(r.path("home/log")); size != 1 {
		t.Errorf("the log has %d entries", size)
	}
	r.ok(releaseApp("--artifact-version", "3", "--out", "higher", "--import")...)
	r.fails(1, "(policy-pinned)", "import", outBundle, "--dry-run", "--insecure-allow-unlogged")
}

func TestNothingIsLoggedInALogThatWouldNotCount(t *testing.T) {
	t.Parallel()
	r := newRunner(t)
	r.ok("trust", "export", "own")
	witness := member(parseJSON([]byte(r.ok("trust", "export", "other", "--home", "second", "--json"))), "logKey").(string)
	r.write("ended.json", regexp.MustCompile(`"start": ("[^"]*")`).ReplaceAllString(string(r.read("own/trusted_root.json")), `"start": $1, "end": "2020-01-01T00:00:00Z"`))
	for rule, reason := range map[string]string{
		"trustedRoots: [other/trusted_root.json]": "unknown-log",
		"trustedRoots: [ended.json]":              "unknown-log",
		"logThreshold: 2":                         "log-threshold",
		"witnesses: {keys: ['" + witness + "']}":  "witnesses",
	} {
		r.write("trust.yaml", "trustedRoots: [own/trusted_root.json, other/trusted_root.json]\npublishers: [{keys: [own/signer.pub], "+rule+"}]")
		r.fails(1, "("+reason+")", releaseApp("--import", "--trust", "trust.yaml")...)
	}
	r.fails(1, "(unknown-log)", releaseApp("--trusted-root", "ended.json")...)
	if size := treeSize(r.path("home/log")); size != 0 {
		t.Errorf("the log has %d entries", size)
	}
}
