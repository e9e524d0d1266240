package oci

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2"
	orasoci "oras.land/oras-go/v2/content/oci"
	"oras.land/oras-go/v2/registry/remote"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

const (
	unreadable = fault.StatusBadInput
	unfinished = fault.StatusUnfinished
)

func document(text string) Document {
	return Document{ArtifactType: "application/vnd.example", MediaType: "application/vnd.example+json", Data: []byte(text)}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, status int, words ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want one with %q", words)
	}
	if got := fault.Status(err); got != status {
		t.Errorf("exit status %d, want %d: %v", got, status, err)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("error lacks %q: %v", word, err)
		}
	}
}

func push(t testing.TB, ref string, doc Document) string {
	t.Helper()
	sum, err := Push(t.Context(), ref, doc)
	must(t, err)
	return sum
}

func wantDocument(t *testing.T, ref string, want Document) {
	t.Helper()
	got, err := Pull(t.Context(), ref)
	must(t, err)
	if !reflect.DeepEqual(got, want) {
		t.Errorf("Pull(%s) = %q, want %q", ref, got, want)
	}
}

// inBothStores runs test on a real registry and on a folder. Its open gives
// oras-go's own view of the same place.
func inBothStores(t *testing.T, test func(t *testing.T, ref string, open func() oras.Target)) {
	t.Run("registry", func(t *testing.T) {
		t.Setenv("DOCKER_CONFIG", t.TempDir())
		name := testserver.Registry(t).Host + "/team/app"
		test(t, "oci://"+name, func() oras.Target {
			repo, err := remote.NewRepository(name)
			must(t, err)
			repo.PlainHTTP, repo.SkipReferrersGC = true, true
			return repo
		})
	})
	t.Run("layout", func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "a:b@c", "out")
		test(t, "oci-layout://"+dir, func() oras.Target { return openWithORAS(t, dir) })
	})
}

func openWithORAS(t *testing.T, dir string) oras.Target {
	t.Helper()
	store, err := orasoci.New(dir)
	must(t, err)
	return store
}

func TestRoundTrip(t *testing.T) {
	// Written out from the image specification, with sha256sum's digests.
	const manifest = `{"schemaVersion":2,"mediaType":"application/vnd.oci.image.manifest.v1+json","artifactType":"application/vnd.example",` +
		`"config":{"mediaType":"application/vnd.oci.empty.v1+json","digest":"sha256:44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a","size":2},` +
		`"layers":[{"mediaType":"application/vnd.example+json","digest":"sha256:ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad","size":3}]}`
	inBothStores(t, func(t *testing.T, ref string, open func() oras.Target) {
		must(t, CheckPush(t.Context(), ref))
		first := push(t, ref, document("abc"))
		if want := digest.FromString(manifest).String(); first != want || push(t, ref, document("abc")) != want {
			t.Errorf("digest %s, want %s both times", first, want)
		}
		_, stored, err := oras.FetchBytes(t.Context(), open(), "latest", oras.DefaultFetchBytesOptions)
		must(t, err)
		if string(stored) != manifest {
			t.Errorf("oras-go reads %s", stored)
		}
		wantDocument(t, ref, document("abc"))

		second := push(t, ref+":latest", document("def"))
		wantDocument(t, ref, document("def"))
		wantDocument(t, ref+"@"+first, document("abc"))
		wantDocument(t, ref+":latest@"+first, document("abc"))
		if got, err := Resolve(t.Context(), ref); err != nil || got != second {
			t.Errorf("Resolve = %s, %v, want %s", got, err, second)
		}

		_, err = Pull(t.Context(), ref+":v9")
		wantError(t, err, unreadable, ref+":v9", "not found")
		_, err = Resolve(t.Context(), ref+"@"+digest.FromString("absent").String())
		wantError(t, err, unreadable, "not found")
		wantError(t, CheckPush(t.Context(), ref+"@"+first), unreadable, "needs a tag")
		_, err = Push(t.Context(), ref+"@"+first, document("abc"))
		wantError(t, err, unreadable, "needs a tag")
	})
}

// pack has oras-go store an artifact with these layers.
func pack(t *testing.T, target oras.Target, artifactType string, subject *ocispec.Descriptor, layers ...string) ocispec.Descriptor {
	t.Helper()
	options := oras.PackManifestOptions{Subject: subject}
	for _, layer := range layers {
		desc, err := oras.PushBytes(t.Context(), target, "text/plain", []byte(layer))
		must(t, err)
		options.Layers = append(options.Layers, desc)
	}
	desc, err := oras.PackManifest(t.Context(), target, oras.PackManifestVersion1_1, artifactType, options)
	must(t, err)
	return desc
}

func TestPullChecksShape(t *testing.T) {
	inBothStores(t, func(t *testing.T, ref string, open func() oras.Target) {
		target := open()
		two := pack(t, target, "a/b", nil, "one", "two")
		_, err := Pull(t.Context(), ref+"@"+two.Digest.String())
		wantError(t, err, unreadable, "2 layers")

		data := indexOf(t, two)
		_, err = oras.TagBytes(t.Context(), target, ocispec.MediaTypeImageIndex, data, "multi")
		must(t, err)
		_, err = Pull(t.Context(), ref+":multi")
		wantError(t, err, unreadable, "not a document")
		if got, err := Resolve(t.Context(), ref+":multi"); err != nil || got != digest.FromBytes(data).String() {
			t.Errorf("Resolve of an index = %s, %v", got, err)
		}
	})
}

func indexOf(t *testing.T, manifests ...ocispec.Descriptor) []byte {
	t.Helper()
	idx := ocispec.Index{MediaType: ocispec.MediaTypeImageIndex, Manifests: manifests}
	idx.SchemaVersion = 2
	data, err := json.Marshal(idx)
	must(t, err)
	return data
}

func wantReferrers(t *testing.T, ref, artifactType string, want ...string) {
	t.Helper()
	docs, err := Referrers(t.Context(), ref, artifactType)
	must(t, err)
	found := map[string]bool{}
	for _, doc := range docs {
		found[string(doc.Data)] = true
	}
	for _, text := range want {
		delete(found, text)
	}
	if len(docs) != len(want) || len(found) != 0 {
		t.Errorf("referrers %q, want %q", docs, want)
	}
}

func TestReferrers(t *testing.T) {
	inBothStores(t, func(t *testing.T, ref string, open func() oras.Target) {
		target := open()
		image, other := pack(t, target, "a/image", nil, "image"), pack(t, target, "a/image", nil, "other")
		must(t, target.Tag(t.Context(), image, "v1"))
		wantReferrers(t, ref+":v1", "a/proof")

		first, second := pack(t, target, "a/proof", &image, "first"), pack(t, target, "a/proof", &image, "second")
		sbom, stray := pack(t, target, "a/sbom", &image, "sbom"), pack(t, target, "a/proof", &other, "stray")
		wantReferrers(t, ref+":v1", "a/proof", "first", "second")
		wantReferrers(t, ref+"@"+image.Digest.String(), "a/sbom", "sbom")

		// A list kept by a careless client: types lost, and a stranger in it.
		first.ArtifactType, second.ArtifactType, sbom.ArtifactType = "", ocispec.MediaTypeEmptyJSON, ""
		fallback := "sha256-" + image.Digest.Encoded()
		_, err := oras.TagBytes(t.Context(), target, ocispec.MediaTypeImageIndex, indexOf(t, first, second, first, sbom, stray), fallback)
		must(t, err)
		wantReferrers(t, ref+":v1", "a/proof", "first", "second")

		// Some registries answer the fallback tag with the subject itself.
		must(t, target.Tag(t.Context(), image, fallback))
		wantReferrers(t, ref+":v1", "a/none")
	})
}

func TestReferrersAreBounded(t *testing.T) {
	var listed []ocispec.Descriptor
	for i := range maxReferrers + 1 {
		listed = append(listed, ocispec.Descriptor{Digest: digest.FromString(fmt.Sprint(i))})
	}
	_, err := mayHaveType(listed[1:], "a/proof")
	must(t, err)
	_, err = mayHaveType(listed, "a/proof")
	wantError(t, err, unreadable, "limit of 100")

	dir := t.TempDir()
	target := openWithORAS(t, dir)
	image := pack(t, target, "a/image", nil, "image")
	for _, letter := range []string{"a", "b"} {
		pack(t, target, "a/proof", &image, strings.Repeat(letter, maxReferrersSize/2+1))
	}
	_, err = Referrers(t.Context(), "oci-layout://"+dir+"@"+image.Digest.String(), "a/proof")
	wantError(t, err, unreadable, "limit of 32 MiB")
}

func TestBadReferences(t *testing.T) {
	for ref, reason := range map[string]string{
		"127.0.0.1/app":                   "not an OCI reference",
		"oci://127.0.0.1":                 "missing registry or repository",
		"oci://127.0.0.1/App":             "lower case",
		"oci://127.0.0.1/app:":            "tag or digest is empty",
		"oci://127.0.0.1/app:1.0+x":       "invalid tag",
		"oci://127.0.0.1/app@sha256:abc":  "invalid digest",
		"oci://me:hunter2@127.0.0.1/app":  "docker login",
		"oci-layout://":                   "folder is missing",
		"oci-layout://out:":               "invalid tag",
		"oci-layout://out@sha256:..":      "invalid digest",
		"oci-layout://out@md5:0123456789": "invalid digest",
	} {
		_, err := parseReference(ref)
		wantError(t, err, unreadable, reason)
		if strings.Contains(err.Error(), "hunter2") {
			t.Errorf("the password is in the error: %v", err)
		}
	}
}

func FuzzReference(f *testing.F) {
	f.Add("oci://localhost:5000/a/b:v1")
	f.Add("oci-layout://a:b/c@" + digest.FromString("").String())
	f.Fuzz(func(t *testing.T, s string) {
		r, err := parseReference(s)
		if err == nil && (!IsReference(s) || r.name == "" || strings.Contains(r.name, "/")) {
			t.Errorf("%q gives the name %q", s, r.name)
		}
	})
}

func FuzzLayout(f *testing.F) {
	dir := f.TempDir()
	ref := "oci-layout://" + dir
	push(f, ref, document("abc"))
	path := filepath.Join(dir, "index.json")
	seed, err := os.ReadFile(path)
	must(f, err)
	f.Add(seed)
	f.Add([]byte(`{"schemaVersion":2,"manifests":[{"digest":"sha256:../../index.json"}]}`))
	f.Add([]byte(`{"schemaVersion":2,"manifests":[{"digest":"x"}]}`))
	f.Fuzz(func(t *testing.T, index []byte) {
		must(t, os.WriteFile(path, index, 0o600))
		lastIndex.Store(nil)
		if doc, err := Pull(t.Context(), ref); err == nil && !bytes.Equal(doc.Data, []byte("abc")) {
			t.Errorf("pulled %q", doc.Data)
		}
		if docs, _ := Referrers(t.Context(), ref, "a/b"); len(docs) > 0 {
			t.Errorf("found the referrers %q", docs)
		}
	})
}
