package main_test

import (
	"bytes"
	"net/http"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

const imageManifest = "application/vnd.oci.image.manifest.v1+json"

func TestPushedMediaTypes(t *testing.T) {
	t.Parallel()
	r, registry := newRunner(t), testserver.Registry(t)
	stores := map[string]func(kind, digest string) []byte{
		"oci://" + registry.Host + "/team/app": func(kind, digest string) []byte {
			_, body := httpGet("http://"+registry.Host+"/v2/team/app/"+kind+"/"+digest, imageManifest)
			return body
		},
		"oci-layout://layout": func(_, digest string) []byte { return r.read("layout/blobs/" + strings.Replace(digest, ":", "/", 1)) },
	}
	r.ok(releaseApp()...)
	bundle := parseJSON(r.read(outBundle))
	for _, part := range []struct {
		name, artifactType, layerType string
		content                       any
	}{
		{"bundle", "application/vnd.trustee.rv.release.bundle", "application/vnd.trustee.rv.release.bundle+json", bundle},
		{"payload", "application/vnd.trustee.rv.release", "application/vnd.trustee.rv.release+json", member(bundle, "releasePayload")},
		{"dsse", "application/vnd.dsse.envelope", "application/vnd.dsse.envelope.v1+json", member(bundle, "dsseEnvelope")},
	} {
		for uri, fetch := range stores {
			command := releaseApp("--json", "--provenance-store-uri", uri+":"+part.name, "--provenance-store-artifact", part.name)
			result := r.ok(command...)
			m := parseJSON(fetch("manifests", member(parseJSON([]byte(result)), "pushed", "digest").(string)))
			got := []any{member(m, "artifactType"), member(m, "config", "mediaType"), member(m, "layers", 0, "mediaType"), member(m, "layers", 1)}
			if want := []any{part.artifactType, "application/vnd.oci.empty.v1+json", part.layerType, nil}; !reflect.DeepEqual(got, want) {
				t.Errorf("%s:%s has %q, want %q", uri, part.name, got, want)
			}
			if layer := fetch("blobs", member(m, "layers", 0, "digest").(string)); !reflect.DeepEqual(parseJSON(layer), part.content) {
				t.Errorf("%s:%s holds %s", uri, part.name, layer)
			}
			if part.name == "bundle" && r.ok(command...) != result {
				t.Errorf("%s: a repeat gives another digest", uri)
			}
		}
	}

	// A revocation travels the same way.
	uri := "oci://" + registry.Host + "/team/app"
	r.ok("revoke", uri+":bundle", "--reason", "withdrawn", "--provenance-store-uri", uri+":revoked")
	r.ok("import", uri+":revoked")
	r.fails(1, "(revoked)", "import", "oci-layout://layout:bundle")
}

func TestPushWithDockersLogin(t *testing.T) {
	t.Parallel()
	r, registry := newRunner(t), testserver.RegistryWithLogin(t, "ci", "secret")
	uri := "oci://" + registry.Host + "/app:1"
	command := releaseApp("--provenance-store-uri", uri)
	r.fails(2, "Nothing was signed or logged", command...)
	r.with("DOCKER_CONFIG="+registry.DockerConfig(t, "ci", "wrong")).fails(2, "Nothing was signed or logged", command...)
	r.lacks("home/log")
	r = r.with("DOCKER_CONFIG=" + registry.DockerConfig(t, "ci", "secret"))
	r.ok(command...)
	r.ok("verify", uri)
}

func TestDryRunsContactAndWriteNothing(t *testing.T) {
	t.Parallel()
	publisher, r, key := newRunner(t), newRunner(t), newKeyPair(t)
	publisher.ok(releaseApp()...)
	r.write("bundle.json", string(publisher.read(outBundle)))
	url := startServer(t, func(_ http.ResponseWriter, r *http.Request) { t.Errorf("a dry run asked for %s", r.URL) })
	r = r.with("ACTIONS_ID_TOKEN_REQUEST_URL="+url, "ACTIONS_ID_TOKEN_REQUEST_TOKEN=secret")
	for _, command := range [][]string{releaseApp("--in-toto"), {"sign", "bundle.json"}, {"revoke", "bundle.json", "--reason", "withdrawn"}} {
		for _, flags := range [][]string{
			{"--import", "--provenance-store-uri", "oci-layout://layout:v1"},
			{"--sign-key", key.private, "--rekor-url", url, "--provenance-store-uri", strings.Replace(url, "http", "oci", 1) + "/app"},
			{"--fulcio-url", url, "--timestamp-url", url, "--rekor-url", url},
		} {
			if plan := r.ok(append(append(command, flags...), "--dry-run")...); !strings.Contains(plan, "Would log in") {
				t.Errorf("the plan is:\n%s", plan)
			}
		}
	}
	if files := must(os.ReadDir(r.dir)); len(files) != 2 || !bytes.Equal(r.read("bundle.json"), publisher.read(outBundle)) {
		t.Errorf("the folder holds %v", files)
	}
}
