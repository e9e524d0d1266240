package oci

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/errdef"

	"github.com/rvctl/rvctl/internal/web/allowlist"
)

const maxIndexSize = 32 << 20

// A layout is an OCI image layout folder. It does not use oras-go's store,
// which creates the folder on reading and rewrites index.json in place.
type layout struct{ dir string }

// An index is a parsed index.json. It is shared, and never changed.
type index struct {
	ocispec.Index
	tags map[string]ocispec.Descriptor
	file fs.FileInfo
}

// lastIndex keeps n pulls from one folder from parsing n entries n times.
var lastIndex atomic.Pointer[index]

func (l layout) path(name string) string { return filepath.Join(l.dir, name) }

// blobPath needs a digest that has been validated.
func (l layout) blobPath(d digest.Digest) string {
	return filepath.Join(l.dir, ocispec.ImageBlobsDir, d.Algorithm().String(), d.Encoded())
}

func (l layout) open(ctx context.Context, name string) (ocispec.Descriptor, io.ReadCloser, error) {
	idx, err := l.cachedIndex(ctx)
	if err != nil {
		return ocispec.Descriptor{}, nil, err
	}
	desc := ocispec.Descriptor{Digest: digest.Digest(name)}
	if !isDigest(name) {
		if desc, err = idx.lookUp(name); err != nil {
			return desc, nil, err
		}
	}
	if err := checkDescriptor("the manifest", desc, maxManifestSize); err != nil {
		return desc, nil, err
	}
	f, info, err := allowlist.Open(ctx, l.blobPath(desc.Digest))
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: the folder has no manifest %s", errdef.ErrNotFound, desc.Digest)
	}
	if err != nil {
		return desc, nil, err
	}
	if isDigest(name) {
		desc.Size = info.Size()
	}
	return desc, f, nil
}

func (idx *index) lookUp(tag string) (ocispec.Descriptor, error) {
	if desc, ok := idx.tags[tag]; ok {
		return desc, nil
	}
	// Image builders often write one image and no tag.
	if tag == defaultTag && len(idx.tags) == 0 && len(idx.Manifests) == 1 {
		return idx.Manifests[0], nil
	}
	return ocispec.Descriptor{}, fmt.Errorf("%w: index.json has no tag %q", errdef.ErrNotFound, tag)
}

func (l layout) openBlob(ctx context.Context, layer ocispec.Descriptor) (io.ReadCloser, error) {
	f, _, err := allowlist.Open(ctx, l.blobPath(layer.Digest))
	return f, err
}

// referrers reads every manifest in the index, as a layout has no list by subject.
func (l layout) referrers(ctx context.Context, subject digest.Digest) ([]ocispec.Descriptor, error) {
	idx, err := l.cachedIndex(ctx)
	if err != nil {
		return nil, err
	}
	var listed []ocispec.Descriptor
	for _, desc := range idx.Manifests {
		if err := checkDescriptor("an entry of index.json", desc, maxManifestSize); err != nil {
			return nil, err
		}
		b, err := readManifest(ctx, l, desc.Digest.String())
		if errors.Is(err, errdef.ErrNotFound) {
			continue // a layout may leave blobs out
		}
		if err != nil {
			return nil, err
		}
		var m ocispec.Index // has the members needed of a manifest too
		if err := json.Unmarshal(b.data, &m); err != nil {
			return nil, fmt.Errorf("malformed manifest %s: %w", desc.Digest, err)
		}
		if desc.Annotations[ocispec.AnnotationRefName] == subject.Algorithm().String()+"-"+subject.Encoded() {
			listed = append(listed, m.Manifests...)
		} else if m.Subject != nil && m.Subject.Digest == subject {
			desc.ArtifactType = m.ArtifactType
			listed = append(listed, desc)
		}
	}
	return listed, nil
}

func (l layout) cachedIndex(ctx context.Context) (*index, error) {
	idx, err := l.readIndex(ctx, lastIndex.Load())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is not an OCI layout folder: %w", l.dir, err)
	}
	lastIndex.Store(idx)
	return idx, err
}

// readIndex returns last, which may be nil, if it came from the very file that is there now.
func (l layout) readIndex(ctx context.Context, last *index) (*index, error) {
	f, info, err := allowlist.Open(ctx, l.path(ocispec.ImageIndexFile))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if last != nil && os.SameFile(info, last.file) && info.Size() == last.file.Size() && info.ModTime().Equal(last.file.ModTime()) {
		return last, nil
	}
	if info.Size() > maxIndexSize {
		return nil, tooLarge(f.Name(), info.Size(), maxIndexSize)
	}
	data, err := io.ReadAll(io.LimitReader(f, maxIndexSize))
	if err != nil {
		return nil, err
	}
	idx := &index{tags: map[string]ocispec.Descriptor{}, file: info}
	if err := json.Unmarshal(data, &idx.Index); err != nil {
		return nil, fmt.Errorf("%s is not an OCI index: %w", f.Name(), err)
	}
	if idx.SchemaVersion != 2 {
		return nil, fmt.Errorf("%s is not an OCI index of schema version 2", f.Name())
	}
	for _, desc := range idx.Manifests {
		if tag := desc.Annotations[ocispec.AnnotationRefName]; tag != "" {
			idx.tags[tag] = desc
		}
	}
	return idx, nil
}

func (layout) explain(err error) error { return err }
