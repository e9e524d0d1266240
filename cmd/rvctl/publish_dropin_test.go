package main_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// script runs rvctl through a link with the script's name, on the script's own sample.
func (r *runner) script(status int, message string, more ...string) string {
	r.t.Helper()
	link := r.path("rv-release-tool")
	_ = os.Symlink(must(exec.LookPath("rvctl")), link)
	r.write("artifact.bin", string(scriptSample("script-v2/artifact.bin")))
	return r.run(status, message, link, append([]string{"--artifact-type", "binary", "--artifact", "artifact.bin",
		"--artifact-id", "demo app/1", "--artifact-version", "1.0.0", "--measurement-name", "demo-app"}, more...)...)
}

// scriptRelease runs the script against a log, checks its output, and returns the bundle.
func scriptRelease(t *testing.T, r *runner, log realLog, key keyPair, more ...string) (bundle any) {
	t.Helper()
	flags, entryFile, entryMember := []string{"--sign-key", key.private, "--rekor-url", log.url}, "rekor-v1-entry.json", "rekorEntryV1"
	if log.tiles != "" {
		flags, entryFile, entryMember = append(flags, "--rekor-api-version", "2"), "rekor-v2-entry.json", "rekorEntryV2"
	}
	stdout := r.script(0, "", append(flags, more...)...)
	named := regexp.MustCompile(`\n输出目录: (\./rv-release-output-demo_app_1-\d{14}/?)\n$`).FindStringSubmatch(stdout)
	if named == nil {
		t.Fatalf("the last line does not name the folder:\n%s", stdout)
	}
	dir := named[1] + "/"
	defer func() { _ = os.RemoveAll(r.path(dir)) }() // the next run may come within the second
	var files []string
	for _, file := range must(os.ReadDir(r.path(dir))) {
		files = append(files, file.Name())
	}
	if want := []string{entryFile, bundleName, "release.dsse.json", "release.pub", "release_payload.json"}; !slices.Equal(files, want) {
		t.Errorf("the files are %q, want %q", files, want)
	}
	if got := r.read(dir + "release_payload.json"); !bytes.Equal(got, scriptSample("script-v2/release_payload.json")) {
		t.Errorf("the payload is not the script's: %s", got)
	}
	if !bytes.Equal(r.read(dir+"release.pub"), must(os.ReadFile(key.public))) {
		t.Error("release.pub is not the public key")
	}

	bundle, entry := parseJSON(r.read(dir+bundleName)), parseJSON(r.read(dir+entryFile))
	want := orElse(member(bundle, entryMember), member(bundle, "sigstoreBundles", 0, "verificationMaterial", "tlogEntries", 0))
	if !reflect.DeepEqual(entry, want) || !reflect.DeepEqual(parseJSON(r.read(dir+"release.dsse.json")), member(bundle, "dsseEnvelope")) {
		t.Error("the entry or the envelope is not the bundle's")
	}
	r.ok(append([]string{"verify", dir + bundleName, "--artifact", "demo-app=artifact.bin"}, log.trust(key)...)...)
	if got, err := trusteeImports(r.read(dir+bundleName), "demo-app"); err != nil || got != fmt.Sprintf("%x", sha256.Sum256(r.read("artifact.bin"))) {
		t.Errorf("Trustee's importer gives %q, %v", got, err)
	}
	return bundle
}

func testDropIn(t *testing.T, log realLog) {
	r, key := newRunner(t), newKeyPair(t)
	bundle := scriptRelease(t, r, log, key)
	if isV1 := log.tiles == ""; (member(bundle, "rekorEntryV1") != nil) != isV1 || member(bundle, "rekorEntryV2") != nil {
		t.Errorf("only Rekor v1 still makes an entry of kind dsse: %v", bundle)
	}
	scriptRelease(t, r, log, key)
	scriptRelease(t, newRunner(t), log, key, "--rekor-read-url", log.tiles)
	log.holds(t, 1, key)
}

func TestDropInOnOldRekorV2(t *testing.T) {
	t.Parallel()
	old, current := logV2(testserver.RekorV2Old(t)), logV2(testserver.RekorV2(t))
	together(t, everyKey(t), func(t *testing.T, key keyPair) {
		r := newRunner(t)
		for _, bundle := range []any{scriptRelease(t, r, old, key), scriptRelease(t, newRunner(t), old, key, "--rekor-read-url", old.tiles)} {
			// That server takes a prehashed signature only as a hashedrekord.
			_, prehashed := key.key.(ed25519.PrivateKey)
			if kind := member(bundle, "rekorEntryV2", "kindVersion", "kind"); (kind == "dsse") == prehashed {
				t.Errorf("rekorEntryV2 is of kind %v", kind)
			}
		}
		old.holds(t, 1, key)

		// What the home remembers of one log stays out of a release to another.
		if bundle := scriptRelease(t, r, current, key); member(bundle, "rekorEntryV2") != nil || member(bundle, "sigstoreBundles", 1) != nil {
			t.Errorf("the bundle has the other log's entry: %v", bundle)
		}
	})
}

func TestDropInPushesTheScriptsManifest(t *testing.T) {
	t.Parallel()
	r, log, key, registry := newRunner(t), logV2(testserver.RekorV2Old(t)), newKeyPair(t), testserver.Registry(t)
	push := []string{"--provenance-store-uri", "oci://" + registry.Host + "/demo", "--rekor-v2-key-details", "PKIX_ECDSA_P256_SHA_256"}
	url := "http://" + registry.Host + "/v2/demo/manifests/latest"
	scriptRelease(t, r, log, key, push...)
	if _, body := httpGet(url, imageManifest); member(parseJSON(body), "layers") != nil {
		t.Error("it pushed without --provenance-store-protocol")
	}
	scriptRelease(t, r, log, key, append(push, "--provenance-store-protocol", "oci")...)
	_, body := httpGet(url, imageManifest)
	got, want := parseJSON(body), parseJSON(scriptSample("script-v2/oci-manifest.json"))
	for _, path := range [][]any{{"mediaType"}, {"artifactType"}, {"config", "mediaType"}, {"config", "digest"}, {"layers", 0, "mediaType"}, {"layers", 1}} {
		if member(got, path...) != member(want, path...) {
			t.Errorf("%v is %v, and the script's is %v", path, member(got, path...), member(want, path...))
		}
	}
}

func TestDropInDefaults(t *testing.T) {
	t.Parallel()
	r, key := newRunner(t), newKeyPair(t)
	plan := func(more ...string) any {
		return parseJSON([]byte(r.script(0, "", append([]string{"--dry-run", "--json", "--sign-key", key.private}, more...)...)))
	}
	if got := member(plan(), "logs", 0); got != "https://rekor.sigstore.dev" {
		t.Errorf("the default log is %v", got)
	}
	config := testserver.SigningConfig(t, testserver.Services{RekorV2: "http://127.0.0.1:1"})
	if got := member(plan("--signing-config", config), "logs", 0); got != "http://127.0.0.1:1" {
		t.Errorf("with a signing config the log is %v", got)
	}

	digest := strings.Repeat("ab", 48)
	r.write("uki.json", `{"measurement.uki.SHA-384": ["`+strings.ToUpper(digest)+`"]}`)
	want := `{"measurements":{"demo app/1":{"algorithm":"sha384","value":"` + digest + `"}},"schemaVersion":1}`
	if got := member(plan("--artifact-type", "uki", "--artifact", "uki.json", "--measurement-name", ""), "document"); !reflect.DeepEqual(got, parseJSON([]byte(want))) {
		t.Errorf("the payload is %v", got)
	}

	r.script(2, "--sign-key are all needed", "--dry-run")
	r.script(2, "but the key is PKIX_ECDSA_P256_SHA_256", "--dry-run", "--sign-key", key.private, "--rekor-v2-key-details", "PKIX_ED25519")
	r.lacks("home")
	if written := must(filepath.Glob(r.path("rv-release-output-*"))); len(written) > 0 {
		t.Errorf("a dry run wrote %q", written)
	}
}
