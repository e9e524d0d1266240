package main_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

const bundleIn = "/release-manifest.trustee-bundle.json"

// A keylessCI runs rvctl as a CI job of any identity.
type keylessCI struct {
	*runner
	sigstore *testserver.Instance
}

func (ci keylessCI) as(id testserver.Identity, args ...string) {
	ci.t.Helper()
	ci.ok(append(args, "--signing-config", ci.sigstore.SigningConfig, "--identity-token", ci.sigstore.CA.Token(ci.t, id))...)
}

func (ci keylessCI) release(id testserver.Identity, version string) {
	ci.t.Helper()
	ci.write("release.yaml", "release: {id: app}\nvalues: {build: [v"+version+"]}")
	ci.as(id, "release", "-f", "release.yaml", "--artifact-version", version, "--out", version)
}

func (ci keylessCI) holds(want string) {
	ci.t.Helper()
	if got := strings.Join(strings.Fields(ci.ok("values", "get", "build", "--json")), ""); got != want {
		ci.t.Fatalf("the store has %s, want %s", got, want)
	}
}

func TestCallersOfOneWorkflowStayTwoPublishers(t *testing.T) {
	t.Parallel()
	ci := keylessCI{newRunner(t), testserver.Sigstore(t)}
	caller := func(repository, ref string) testserver.Identity {
		return testserver.Identity{Subject: workflow.Subject, Repository: "https://ci.test/" + repository, Ref: ref}
	}
	rule := func(repository string) string {
		return fmt.Sprintf("{identities: [{issuer: %q, subject: %q, sourceRepository: https://ci.test/%s}]}", testserver.Issuer, workflow.Subject, repository)
	}
	ci.write("trust.yaml", fmt.Sprintf("trustedRoots: [%q]\npublishers: [%s, %s]", ci.sigstore.TrustedRoot, rule("a"), rule("b")))
	ci.release(caller("a", "refs/tags/1"), "1")
	ci.release(caller("b", "refs/tags/9"), "9")
	ci.as(caller("b", "refs/heads/main"), "revoke", "1"+bundleIn, "--reason", "a rival", "--out", "by-b")
	ci.as(caller("a", "refs/heads/main"), "revoke", "1"+bundleIn, "--reason", "a flaw", "--out", "by-a")

	ci.ok("import", "--trust", "trust.yaml", "1"+bundleIn)
	ci.fails(0, "did not sign the refresh", "import", "--trust", "trust.yaml", "--operation", "refresh", "9"+bundleIn)
	ci.fails(0, "did not sign the revocation", "import", "--trust", "trust.yaml", "by-b/revocation.bundle.json")
	ci.holds(`["v1","v9"]`)
	ci.ok("import", "--trust", "trust.yaml", "by-a/revocation.bundle.json")
	ci.holds(`["v9"]`)
	ci.fails(1, "(revoked)", "import", "--trust", "trust.yaml", "1"+bundleIn)
}

func TestAnExactIdentityThatMakesARefreshMissIsWarnedOf(t *testing.T) {
	t.Parallel()
	ci := keylessCI{newRunner(t), testserver.Sigstore(t)}
	refresh := []string{"import", "--operation", "refresh", "--certificate-oidc-issuer", testserver.Issuer, "--trusted-root", ci.sigstore.TrustedRoot}
	for version, warning := range []string{"", "--certificate-identity-regexp"} {
		tag := testserver.Identity{Subject: fmt.Sprint(workflow.Subject, ".", version)}
		ci.release(tag, fmt.Sprint(version))
		ci.fails(0, warning, slices.Concat(refresh, []string{"--certificate-identity", tag.Subject, fmt.Sprint(version, bundleIn)})...)
	}
	ci.holds(`["v0","v1"]`)
	ci.ok(append(refresh, "--certificate-identity-regexp", workflow.Subject+".*", "1"+bundleIn)...)
	ci.holds(`["v1"]`)
}
