package oci

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sys/unix"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/web/allowlist"
)

const (
	lockFile     = ".lock"
	lockInterval = 5 * time.Millisecond
)

func (l layout) checkPush(ctx context.Context) error {
	if _, err := l.indexToChange(ctx); err != nil {
		return err
	}
	// The folder, or the nearest parent that exists, must take new files.
	for dir := filepath.Clean(l.dir); ; dir = filepath.Dir(dir) {
		err := unix.Access(dir, unix.W_OK|unix.X_OK)
		if err == nil {
			return nil
		}
		if !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			return fmt.Errorf("cannot write in %s: %w", dir, err)
		}
	}
}

// indexToChange returns the folder's index, or an empty one if it has none yet.
func (l layout) indexToChange(ctx context.Context) (ocispec.Index, error) {
	idx, err := l.readIndex(ctx, nil)
	if errors.Is(err, fs.ErrNotExist) {
		empty := ocispec.Index{MediaType: ocispec.MediaTypeImageIndex}
		empty.SchemaVersion = 2
		return empty, nil
	}
	if err != nil {
		return ocispec.Index{}, err
	}
	return idx.Index, nil
}

// push replaces index.json last, so that a reader, or the next push after a
// kill, finds every blob that the index names.
func (l layout) push(ctx context.Context, tag string, manifest blob, parts ...blob) error {
	if err := l.checkPush(ctx); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(l.blobPath(manifest.Digest)), 0o755); err != nil {
		return fault.Unfinished(err)
	}
	lock := flock.New(l.path(lockFile), flock.SetPermissions(0o644))
	if _, err := lock.TryLockContext(ctx, lockInterval); err != nil {
		return fault.Unfinished(fmt.Errorf("cannot lock %s: %w", lock.Path(), err))
	}
	defer lock.Close()
	defer lastIndex.Store(nil)

	idx, err := l.indexToChange(ctx)
	if err != nil {
		return err
	}
	idx.Manifests = retag(idx.Manifests, tag, manifest.Descriptor)
	data, err := json.Marshal(idx)
	if err != nil {
		return err
	}
	if len(data) > maxIndexSize {
		return tooLarge("the new index.json", int64(len(data)), maxIndexSize)
	}
	if err := l.write(ctx, data, append(parts, manifest)); err != nil {
		return fault.Unfinished(err)
	}
	return nil
}

func (l layout) write(ctx context.Context, index []byte, blobs []blob) error {
	marker := l.path(ocispec.ImageLayoutFile)
	if _, err := os.Stat(marker); err != nil {
		if err := atomicfile.Write(marker, []byte(`{"imageLayoutVersion":"1.0.0"}`), 0o644); err != nil {
			return err
		}
	}
	for _, b := range blobs {
		if l.has(ctx, b) {
			continue
		}
		if err := atomicfile.Write(l.blobPath(b.Digest), b.data, 0o644); err != nil {
			return err
		}
	}
	return atomicfile.Write(l.path(ocispec.ImageIndexFile), index, 0o644)
}

// has reads the blob, so that pushing again repairs a damaged one.
func (l layout) has(ctx context.Context, b blob) bool {
	f, _, err := allowlist.Open(ctx, l.blobPath(b.Digest))
	if err != nil {
		return false
	}
	defer f.Close()
	_, err = readChecked("the blob", f, b.Descriptor)
	return err == nil
}

// retag moves tag to manifest. The manifest that had the tag stays listed
// without one, so that other tools still find it by its digest.
func retag(entries []ocispec.Descriptor, tag string, manifest ocispec.Descriptor) []ocispec.Descriptor {
	var kept []ocispec.Descriptor
	for _, entry := range entries {
		if entry.Annotations[ocispec.AnnotationRefName] == tag {
			entry.Annotations = maps.Clone(entry.Annotations)
			delete(entry.Annotations, ocispec.AnnotationRefName)
		}
		if entry.Digest != manifest.Digest || len(entry.Annotations) > 0 {
			kept = append(kept, entry)
		}
	}
	manifest.Annotations = map[string]string{ocispec.AnnotationRefName: tag}
	return append(kept, manifest)
}
