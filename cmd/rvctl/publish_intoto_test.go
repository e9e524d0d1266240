package main_test

import (
	"crypto"
	"crypto/ed25519"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sigstore/sigstore-go/pkg/bundle"
	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/sigstore/sigstore-go/pkg/verify"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/options"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// sigstoreGoVerifies checks the in-toto bundle in out with sigstore-go alone,
// by a key, or if that is nil by the identity of workflow.
func sigstoreGoVerifies(t *testing.T, r *runner, rootPath string, key crypto.Signer) {
	t.Helper()
	b, err := bundle.LoadJSONFromPath(r.path("out/release.intoto.sigstore.json"))
	if err != nil {
		t.Fatal(err)
	}
	material := root.TrustedMaterialCollection{must(root.NewTrustedRootFromPath(rootPath))}
	checks := []verify.VerifierOption{verify.WithTransparencyLog(1), verify.WithObserverTimestamps(1), verify.WithSignedCertificateTimestamps(1)}
	signer := verify.WithCertificateIdentity(must(verify.NewShortCertificateIdentity(testserver.Issuer, "", workflow.Subject, "")))
	if key != nil {
		var form []signature.LoadOption
		if _, ok := key.(ed25519.PrivateKey); ok && b.GetVerificationMaterial().GetTlogEntries()[0].GetKindVersion().GetKind() == "hashedrekord" {
			form = append(form, options.WithED25519ph())
		}
		trusted := root.NewExpiringKey(must(signature.LoadDefaultVerifier(key.Public(), form...)), time.Time{}, time.Time{})
		material = append(material, root.NewTrustedPublicKeyMaterial(func(string) (root.TimeConstrainedVerifier, error) { return trusted, nil }))
		checks, signer = append(checks[:1], verify.WithNoObserverTimestamps()), verify.WithKey()
	}
	verifier := must(verify.NewVerifier(material, checks...))
	if _, err := verifier.Verify(b, verify.NewPolicy(verify.WithArtifact(strings.NewReader("app\n")), signer)); err != nil {
		t.Errorf("sigstore-go: %v", err)
	}
	if _, err := verifier.Verify(b, verify.NewPolicy(verify.WithArtifact(strings.NewReader("other")), signer)); err == nil {
		t.Error("sigstore-go takes another artifact")
	}
}

func testInToto(t *testing.T, log realLog) {
	keys := everyKey(t)
	names := []string{"P-256 SEC1", "RSA PKCS#8", "Ed25519", "P-384 PKCS#8"}
	if log.tiles == "" {
		names = slices.Delete(names, 3, 4)
	}
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			key := keys[name]
			for _, r := range []*runner{newRunner(t), newRunner(t)} { // the second has only the 409 to go on
				r.ok(releaseApp(log.flags(key, "--in-toto")...)...)
				sigstoreGoVerifies(t, r, log.root, key.key)
			}
			log.holds(t, 2, key)
		})
	}
}

func TestInTotoInTheEmbeddedLog(t *testing.T) {
	t.Parallel()
	r, key := newRunner(t), newKeyPair(t)
	for range 2 {
		r.ok(releaseApp("--sign-key", key.private, "--in-toto")...)
	}
	r.ok("trust", "export", "own")
	sigstoreGoVerifies(t, r, r.path("own/trusted_root.json"), key.key)
	realLog{tiles: r.path("home/log")}.holds(t, 2, key)
}
