package oci

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/errdef"

	"github.com/rvctl/rvctl/internal/web/allowlist"
)

const maxIndexSize = 32 << 20

// A layout is an OCI image layout: a folder or, for reading, a tar file of one.
//
// oras-go's stores do not serve. They read every manifest on opening, with no
// bound, so one damaged manifest makes all tags unreadable. The one for tar files
// opens its path past the allowlist, and the writable one rewrites index.json in place.
type layout struct{ dir string }

// An index is a parsed index.json. It is shared, and never changed.
type index struct {
	ocispec.Index
	tags map[string]ocispec.Descriptor
	file fs.FileInfo // index.json, or the tar file
	// members is nil for a folder.
	members tarMembers
}

// lastIndex keeps n pulls from one folder from parsing n entries n times.
var lastIndex atomic.Pointer[index]

func (l layout) path(name string) string { return filepath.Join(l.dir, name) }

// blobName needs a digest that has been validated.
func blobName(d digest.Digest) string {
	return path.Join(ocispec.ImageBlobsDir, d.Algorithm().String(), d.Encoded())
}

func (l layout) blobPath(d digest.Digest) string { return l.path(blobName(d)) }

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
	f, size, err := l.openFile(ctx, idx, blobName(desc.Digest))
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w: the layout has no manifest %s", errdef.ErrNotFound, desc.Digest)
	}
	if err != nil {
		return desc, nil, err
	}
	if isDigest(name) {
		desc.Size = size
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

func (l layout) tags(ctx context.Context) ([]string, error) {
	idx, err := l.cachedIndex(ctx)
	if err != nil {
		return nil, err
	}
	return idx.tagNames(), nil
}

func (idx *index) tagNames() []string { return slices.Sorted(maps.Keys(idx.tags)) }

func (l layout) openBlob(ctx context.Context, layer ocispec.Descriptor) (io.ReadCloser, error) {
	idx, err := l.cachedIndex(ctx)
	if err != nil {
		return nil, err
	}
	f, _, err := l.openFile(ctx, idx, blobName(layer.Digest))
	return f, err
}

func (l layout) openFile(ctx context.Context, idx *index, name string) (io.ReadCloser, int64, error) {
	if idx.members != nil {
		return idx.members.open(ctx, l.dir, name)
	}
	f, info, err := allowlist.Open(ctx, l.path(name))
	if err != nil {
		return nil, 0, err
	}
	return f, info.Size(), nil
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
	if errors.Is(err, syscall.ENOTDIR) {
		idx, err = readTarIndex(ctx, l.dir, lastIndex.Load())
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is not an OCI layout folder or tar file: %w", l.dir, err)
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
	if last.isFrom(info) {
		return last, nil
	}
	return parseIndex(f.Name(), f, info.Size(), &index{file: info})
}

func (idx *index) isFrom(file fs.FileInfo) bool {
	return idx != nil && isUnchanged(idx.file, file)
}

func isUnchanged(was, now fs.FileInfo) bool {
	return os.SameFile(was, now) && was.Size() == now.Size() && was.ModTime().Equal(now.ModTime())
}

func parseIndex(name string, r io.Reader, size int64, idx *index) (*index, error) {
	if size > maxIndexSize {
		return nil, tooLarge(name, size, maxIndexSize)
	}
	data, err := io.ReadAll(io.LimitReader(r, maxIndexSize))
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(data, &idx.Index); err != nil {
		return nil, fmt.Errorf("%s is not an OCI index: %w", name, err)
	}
	if idx.SchemaVersion != 2 {
		return nil, fmt.Errorf("%s is not an OCI index of schema version 2", name)
	}
	idx.tags = map[string]ocispec.Descriptor{}
	for _, desc := range idx.Manifests {
		if tag := desc.Annotations[ocispec.AnnotationRefName]; tag != "" {
			idx.tags[tag] = desc
		}
	}
	return idx, nil
}

func (layout) explain(err error) error { return err }
