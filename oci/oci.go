package oci

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/content"

	"github.com/rvctl/rvctl/internal/printable"
)

const (
	maxDocumentSize = 32 << 20
	maxManifestSize = 4 << 20 // what the distribution specification asks clients to accept

	// callTimeout ends a call to a server that sends just enough never to stall.
	callTimeout = 10 * time.Minute
)

// A Document is an OCI artifact with one layer.
type Document struct {
	ArtifactType string // of the manifest
	MediaType    string // of the layer
	Data         []byte
	// Name, if set, is the file that `oras pull` writes. Pulling does not read it.
	Name string
}

// A store is a registry's repository or a layout folder.
type store interface {
	// open returns the manifest with this tag or digest, not yet checked.
	open(ctx context.Context, name string) (ocispec.Descriptor, io.ReadCloser, error)
	// openBlob returns a layer, not yet checked.
	openBlob(ctx context.Context, layer ocispec.Descriptor) (io.ReadCloser, error)
	// referrers lists the manifests that may have this subject.
	referrers(ctx context.Context, subject digest.Digest) ([]ocispec.Descriptor, error)
	tags(ctx context.Context) ([]string, error)
	checkPush(ctx context.Context) error
	push(ctx context.Context, tag string, manifest blob, parts ...blob) error
	// explain gives an error of this store its hint and its exit status.
	explain(err error) error
}

type blob struct {
	ocispec.Descriptor
	data []byte
}

func newBlob(mediaType string, data []byte) blob {
	return blob{content.NewDescriptorFromBytes(mediaType, data), data}
}

// Push stores doc under the reference's tag and returns the manifest's digest.
// The manifest holds no time, so the same document always has the same digest.
//
// If a registry refuses the document's types, Push falls back to a manifest that has
// them in annotations, and so another digest. Reading gives the same document for both.
func Push(ctx context.Context, ref string, doc Document) (string, error) {
	return call(ctx, "push to", ref, doc.push)
}

// Digest returns the digest that [Push] would return, unless it has to fall back.
func (doc Document) Digest() string {
	manifest, _ := doc.blobs(doc.manifest())
	return manifest.Digest.String()
}

// HasDigest reports whether [Push] may return this digest for doc, with or without falling back.
func (doc Document) HasDigest(digest string) bool {
	m := doc.manifest()
	usual, _ := doc.blobs(m)
	fallback, _ := doc.blobs(hideTypes(m))
	return digest == usual.Digest.String() || digest == fallback.Digest.String()
}

const emptyConfig = "{}"

func (doc Document) manifest() ocispec.Manifest {
	layer := content.NewDescriptorFromBytes(doc.MediaType, doc.Data)
	if doc.Name != "" {
		layer.Annotations = map[string]string{ocispec.AnnotationTitle: doc.Name}
	}
	return ocispec.Manifest{
		Versioned:    specs.Versioned{SchemaVersion: 2},
		MediaType:    ocispec.MediaTypeImageManifest,
		ArtifactType: doc.ArtifactType,
		Config:       content.NewDescriptorFromBytes(ocispec.MediaTypeEmptyJSON, []byte(emptyConfig)),
		Layers:       []ocispec.Descriptor{layer},
	}
}

func (doc Document) blobs(m ocispec.Manifest) (manifest blob, parts []blob) {
	data, _ := json.Marshal(m) // of texts and numbers, which cannot fail
	manifest = newBlob(ocispec.MediaTypeImageManifest, data)
	manifest.ArtifactType = m.ArtifactType
	return manifest, []blob{{m.Config, []byte(emptyConfig)}, {m.Layers[0], doc.Data}}
}

func (doc Document) push(ctx context.Context, r reference) (string, error) {
	tag, err := r.tag()
	switch {
	case err != nil:
		return "", err
	case doc.ArtifactType == "" || doc.MediaType == "":
		return "", errors.New("the document needs an artifact type and a media type")
	case len(doc.Data) > maxDocumentSize:
		return "", tooLarge("the document", int64(len(doc.Data)), maxDocumentSize)
	}
	m := doc.manifest()
	manifest, parts := doc.blobs(m)
	if err = r.store.push(ctx, tag, manifest, parts...); mayRefuseTypes(err) {
		manifest, _ = doc.blobs(hideTypes(m))
		err = r.store.push(ctx, tag, manifest) // its parts are the same bytes, and are there
	}
	return manifest.Digest.String(), err
}

// CheckPush reports what would stop a [Push] to ref, and stores nothing: a bad
// reference, a digest in place of a tag, a missing or refused login, a folder
// that is no layout. If the registry is only unreachable or failing, the error
// is one that means "try again", and the caller may choose to go on.
func CheckPush(ctx context.Context, ref string) error {
	_, err := call(ctx, "push to", ref, checkPush)
	return err
}

func checkPush(ctx context.Context, r reference) (struct{}, error) {
	if _, err := r.tag(); err != nil {
		return struct{}{}, err
	}
	return struct{}{}, r.store.checkPush(ctx)
}

// Pull fetches the document at ref, of at most 32 MiB.
func Pull(ctx context.Context, ref string) (Document, error) { return call(ctx, "pull", ref, pull) }

func pull(ctx context.Context, r reference) (Document, error) {
	b, err := readManifest(ctx, r.store, r.name)
	if err != nil {
		return Document{}, err
	}
	m, err := parseManifest(b)
	if err != nil {
		return Document{}, err
	}
	return readDocument(ctx, r.store, m)
}

// Resolve returns the digest, as "sha256:HEX", of the manifest or image index
// at ref. It hashes the manifest instead of taking the registry's word.
func Resolve(ctx context.Context, ref string) (string, error) {
	return call(ctx, "resolve", ref, func(ctx context.Context, r reference) (string, error) {
		b, err := readManifest(ctx, r.store, r.name)
		return b.Digest.String(), err
	})
}

// call runs one exported operation and words its error.
func call[T any](ctx context.Context, verb, ref string, do func(context.Context, reference) (T, error)) (T, error) {
	var none T
	r, err := parseReference(ref)
	if err != nil {
		return none, err
	}
	return callOn(ctx, verb, ref, r, do)
}

func callOn[T any](ctx context.Context, verb, ref string, r reference, do func(context.Context, reference) (T, error)) (T, error) {
	var none T
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	result, err := do(ctx, r)
	if err != nil {
		return none, fmt.Errorf("cannot %s %s: %w", verb, ref, r.store.explain(printable.Error(err)))
	}
	return result, nil
}

func readManifest(ctx context.Context, s store, name string) (blob, error) {
	desc, body, err := s.open(ctx, name)
	if err != nil {
		return blob{}, err
	}
	defer body.Close()
	if err := checkDescriptor("the manifest", desc, maxManifestSize); err != nil {
		return blob{}, err
	}
	data, err := readChecked("the manifest", body, desc)
	if err != nil {
		return blob{}, err
	}
	var head specs.Versioned
	if err := json.Unmarshal(data, &head); err != nil || head.SchemaVersion != 2 {
		return blob{}, fmt.Errorf("%s is not an OCI manifest of schema version 2", desc.Digest)
	}
	return newBlob(desc.MediaType, data), nil
}

func parseManifest(b blob) (ocispec.Manifest, error) {
	var m ocispec.Manifest
	if err := json.Unmarshal(b.data, &m); err != nil {
		return m, fmt.Errorf("malformed manifest: %w", err)
	}
	if m.ArtifactType == "" { // before OCI 1.1 the config's type served
		m.ArtifactType = m.Config.MediaType
	}
	restoreTypes(&m)
	return m, nil
}

func readDocument(ctx context.Context, s store, m ocispec.Manifest) (Document, error) {
	if m.MediaType != "" && m.MediaType != ocispec.MediaTypeImageManifest || m.Config.MediaType == ocispec.MediaTypeImageConfig {
		return Document{}, fmt.Errorf("this is a container image or an index, %w", ErrNotDocument)
	}
	if len(m.Layers) != 1 {
		return Document{}, fmt.Errorf("the manifest has %d layers, and so is %w", len(m.Layers), ErrNotDocument)
	}
	layer := m.Layers[0]
	if err := checkDescriptor("the document", layer, maxDocumentSize); err != nil {
		return Document{}, err
	}
	body, err := s.openBlob(ctx, layer)
	if err != nil {
		return Document{}, err
	}
	defer body.Close()
	data, err := readChecked("the document", body, layer)
	if err != nil {
		return Document{}, err
	}
	return Document{ArtifactType: m.ArtifactType, MediaType: layer.MediaType, Data: data}, nil
}

// checkDescriptor must pass before a descriptor sizes a read or names a file.
func checkDescriptor(what string, desc ocispec.Descriptor, limit int64) error {
	if desc.Digest.Validate() != nil || desc.Size < 0 {
		return fmt.Errorf("%s has a malformed digest or size (%q, %d)", what, desc.Digest, desc.Size)
	}
	if desc.Size > limit {
		return tooLarge(what, desc.Size, limit)
	}
	return nil
}

func readChecked(what string, r io.Reader, desc ocispec.Descriptor) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, desc.Size+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) != desc.Size || desc.Digest.Algorithm().FromBytes(data) != desc.Digest {
		return nil, fmt.Errorf("%s does not match its digest %s: %w", what, desc.Digest, ErrAltered)
	}
	return data, nil
}

func tooLarge(what string, size, limit int64) error {
	return fmt.Errorf("%s has %d bytes, over the limit of %d MiB", what, size, limit>>20)
}
