package release

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sigstore/sigstore-go/pkg/sign"
	"oras.land/oras-go/v2"
	orasoci "oras.land/oras-go/v2/content/oci"
	"oras.land/oras-go/v2/registry/remote"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/cosign"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
)

var vouchingBuild = testserver.Identity{
	Subject:    "https://git.example/app/build.yml@refs/tags/v1",
	Repository: "https://git.example/app",
	Commit:     strings.Repeat("1", 40),
}

// A provenanceFixture is a folder with a trusted root, and the servers behind it.
type provenanceFixture struct {
	*testing.T
	sigstore *testserver.Instance
	dir      string
}

func newProvenanceFixture(t *testing.T) provenanceFixture {
	f := provenanceFixture{t, testserver.Sigstore(t), t.TempDir()}
	root, err := os.ReadFile(f.sigstore.TrustedRoot)
	f.check(err)
	f.write("root.json", root)
	return f
}

func (f provenanceFixture) check(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f provenanceFixture) write(name string, data []byte) {
	f.check(os.WriteFile(filepath.Join(f.dir, name), data, 0o600))
}

// attest returns SLSA provenance of vouchingBuild for a SHA-256 in hex.
func (f provenanceFixture) attest(signer testserver.Identity, digest string) []byte {
	return f.sigstore.SignAs(f, signer, &sign.DSSEData{PayloadType: "application/vnd.in-toto+json", Data: fmt.Appendf(nil,
		`{"_type":"https://in-toto.io/Statement/v1","subject":[{"digest":{"sha256":%q}}],"predicateType":"https://slsa.dev/provenance/v1",
		"predicate":{"buildDefinition":{"resolvedDependencies":[{"uri":"git+%s@refs/tags/v1","digest":{"gitCommit":%q}}]}}}`,
		digest, vouchingBuild.Repository, vouchingBuild.Commit)})
}

// measure measures a release of one artifact, in which SIGNER stands for the
// build's identity, and checks the reason for a refusal, or that there is none.
func (f provenanceFixture) measure(reason, artifact string) map[string]manifest.Measurement {
	f.Helper()
	signer := fmt.Sprintf("identity: %q, issuer: %q, trusted-root: root.json", vouchingBuild.Subject, testserver.Issuer)
	spec, err := ParseFile([]byte("artifacts: [{name: app, "+strings.ReplaceAll(artifact, "SIGNER", signer)+"}]"), f.dir)
	f.check(err)
	m, _, err := spec.Measure(f.Context())
	if fault.Reason(err) != reason || (err == nil) != (reason == "") {
		f.Fatalf("%s: got %q (%v), want %q", artifact, fault.Reason(err), err, reason)
	}
	if err != nil {
		return nil
	}
	return m.Measurements
}

func TestProvenanceOfAFile(t *testing.T) {
	f := newProvenanceFixture(t)
	digest := fmt.Sprintf("%x", sha256.Sum256([]byte("app")))
	signature, key := f.sigstore.SignWithNewKey(t, &sign.PlainData{Data: []byte("app")})
	for name, data := range map[string][]byte{
		"app": []byte("app"), "other": []byte("other"), "slsa.json": f.attest(vouchingBuild, digest), "signature.json": signature, "key.pub": key,
	} {
		f.write(name, data)
	}
	const (
		app   = "kind: binary, path: app, provenance: "
		keyed = "{bundle: signature.json, key: key.pub, trusted-root: root.json}"
	)
	source := fmt.Sprintf("source-repository: %q, source-commit: %s", vouchingBuild.Repository, vouchingBuild.Commit)

	if got := f.measure("", app+"{bundle: slsa.json, SIGNER, "+source+"}")["app"].Value; got != digest {
		t.Errorf("measured %s", got)
	}
	f.measure("", "algorithm: sha384, "+app+keyed)
	f.measure("artifact-mismatch", "kind: binary, path: other, provenance: "+keyed)
	f.measure("source-mismatch", app+"{bundle: slsa.json, SIGNER, source-commit: "+strings.Repeat("2", 40)+"}")
	f.measure("untrusted-signer", app+"["+keyed+", {bundle: signature.json, SIGNER}]")

	// Neither is firmware, so these refusals came before any measuring.
	f.measure("artifact-mismatch", "kind: snp, ovmf: other, kernel: app, provenance: "+keyed)
	f.measure("artifact-mismatch", "kind: snp, ovmf: app, kernel: other, provenance: {input: kernel, bundle: slsa.json, SIGNER}")
}

func TestProvenanceNoticesAFileThatChanges(t *testing.T) {
	f := newProvenanceFixture(t)
	signature, key := f.sigstore.SignWithNewKey(t, &sign.PlainData{Data: []byte("app")})
	f.write("app", []byte("app"))
	f.write("signature.json", signature)
	spec, err := ParseFile([]byte("artifacts: [{name: app, kind: binary, path: app}]"), f.dir)
	f.check(err)
	spec.Artifacts[0].Provenance = []Provenance{{Bundle: "signature.json", Key: string(key), TrustedRoot: "root.json"}}
	file, err := spec.Artifacts[0].Provenance[0].checkFile(t.Context(), spec.Artifacts[0].Request)
	f.check(err)

	f.write("app", []byte("swapped"))
	spec.Artifacts[0].Provenance = nil
	m, _, err := spec.Measure(t.Context())
	f.check(err)
	if err := file.checkUnchanged(t.Context(), m.Measurements); fault.Reason(err) != "artifact-mismatch" {
		t.Errorf("got %v, want a refusal", err)
	}
}

func TestProvenanceOfAnImage(t *testing.T) {
	t.Run("registry without the referrers API", func(t *testing.T) {
		t.Setenv("DOCKER_CONFIG", t.TempDir())
		name := testserver.Registry(t).Host + "/app"
		f := newProvenanceFixture(t)
		repo, err := remote.NewRepository(name)
		f.check(err)
		repo.PlainHTTP, repo.SkipReferrersGC = true, true
		f.testImage(repo, "oci://"+name)
	})
	t.Run("layout", func(t *testing.T) {
		f := newProvenanceFixture(t)
		folder, err := orasoci.New(filepath.Join(f.dir, "image"))
		f.check(err)
		f.testImage(folder, "oci-layout://image")
	})
}

func (f provenanceFixture) testImage(target oras.Target, reference string) {
	pack := func(artifactType string, subject *ocispec.Descriptor, data []byte) ocispec.Descriptor {
		layer, err := oras.PushBytes(f.Context(), target, artifactType, data)
		f.check(err)
		packed, err := oras.PackManifest(f.Context(), target, oras.PackManifestVersion1_1, artifactType,
			oras.PackManifestOptions{Subject: subject, Layers: []ocispec.Descriptor{layer}})
		f.check(err)
		return packed
	}
	image := pack("application/vnd.example", nil, []byte("image"))
	f.check(target.Tag(f.Context(), image, "v1"))
	artifact := func(name, bundle string) string {
		return fmt.Sprintf("kind: oci-image, path: %q, provenance: [{bundle: %s, SIGNER}, {bundle: %[2]s, SIGNER, source-commit: %s}]",
			reference+name, bundle, vouchingBuild.Commit)
	}
	f.measure("no-provenance", artifact(":v1", "referrers"))

	pack(cosign.ArtifactType, &image, []byte("no bundle"))
	pack(cosign.ArtifactType, &image, f.attest(testserver.Identity{Subject: "other@example.com"}, image.Digest.Encoded()))
	f.measure("untrusted-signer", artifact(":v1", "referrers"))

	good := f.attest(vouchingBuild, image.Digest.Encoded())
	pack(cosign.ArtifactType, &image, good)
	f.write("slsa.json", good)
	for _, text := range []string{artifact(":v1", "referrers"), artifact("@"+image.Digest.String(), "referrers"), artifact(":v1", "slsa.json")} {
		if got := f.measure("", text)["app"].Value; got != image.Digest.Encoded() {
			f.Errorf("measured %s, want %s", got, image.Digest)
		}
	}

	// The tag moves to an image that has a copy of the first one's provenance.
	moved := pack("application/vnd.example", nil, []byte("moved"))
	f.check(target.Tag(f.Context(), moved, "v1"))
	pack(cosign.ArtifactType, &moved, append(good, '\n'))
	f.measure("artifact-mismatch", artifact(":v1", "referrers"))
}

func TestProvenanceSlips(t *testing.T) {
	const good = "bundle: b.json, key: k.pub, trusted-root: r.json"
	for provenance, words := range map[string]string{
		"":                                      "needs keys",
		"[]":                                    "needs keys",
		"b.json":                                "needs keys",
		"{}":                                    `"bundle" is missing`,
		"{bundle: b.json, key: k.pub}":          `"trusted-root" is missing`,
		"{bundle: b.json, trusted-root: r}":     "name the signer",
		"{" + good + ", identity: a}":           "name the signer",
		"{" + good + ", source-commit: }":       `"source-commit" needs one value`,
		"{" + good + ", source-repository: ''}": `"source-repository" needs one value`,
		"{" + good + ", source-commit: abc123}": "whole hash",
		"{" + good + ", source-comit: abc}":     `did you mean "source-commit"`,
		"{" + good + ", input: algorithm}":      `no input file "algorithm"`,
		"{bundle: referrers, key: k.pub, trusted-root: r.json}": "only an oci-image",
	} {
		_, err := ParseFile([]byte("artifacts:\n- name: app\n  kind: binary\n  path: app\n  algorithm: sha256\n  provenance: "+provenance), ".")
		if err == nil || !strings.Contains(err.Error(), words) || !strings.Contains(err.Error(), "line 6") {
			t.Errorf("%s: got %v, want line 6 and %q", provenance, err, words)
		}
	}
}
