// Package modeldir computes the root hash that cryptpilot-verity gives a folder, and reads and
// writes the metadata file from which cryptpilot-verity mounts it.
//
// The root hash is the SHA-256 of a document that lists each file with its digest. cryptpilot
// has changed that document twice, hence the three schemes.
package modeldir

import (
	"context"
	"crypto/sha256"
	"os"
	"sync"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/measure/internal/parallel"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
	"github.com/rvctl/rvctl/measure/internal/verity"
)

// A Scheme is one of cryptpilot's ways to hash a folder.
type Scheme string

// The schemes, newest first.
const (
	JCS         Scheme = "jcs"         // after v0.8.0: fs-verity digests in canonical JSON
	FlatBuffers Scheme = "flatbuffers" // v0.8.0: fs-verity digests in a FlatBuffer
	SHA256List  Scheme = "sha256-list" // v0.3.0 to v0.7.0: plain digests in indented JSON
)

// MetadataName is the name of the scheme's metadata file. No file of that name is measured.
func (s Scheme) MetadataName() string {
	if s == SHA256List {
		return "cryptpilot.metadata.json"
	}
	return "cryptpilot-verity.metadata.fb"
}

// Options say how to measure a folder.
type Options struct {
	Scheme         Scheme
	FollowSymlinks bool // give the value of a copy in which each link is replaced by its target
	WriteMetadata  bool
	Progress       func(done, total int64)
}

// A Result is a measured folder.
type Result struct {
	RootHash verity.Digest
	Files    []File // in the order of the document
	Skipped  []Skipped
	// Disagreement says how the folder's metadata file departs from its content. It is nil if
	// the two agree, or if there is no such file.
	Disagreement error
	// Listed is set if the metadata file is sound, and disagrees.
	Listed *Listed
}

// Listed is the folder that a metadata file describes.
type Listed struct {
	RootHash    verity.Digest
	Differences string // of the present files from the listed ones
}

// A File is one entry of the document.
type File struct {
	Name   string // relative to the folder, with / between its parts
	Size   int64
	Digest verity.Digest
}

// Measure computes the root hash of a folder.
func Measure(ctx context.Context, dir string, opts Options) (*Result, error) {
	found, err := list(ctx, dir, opts)
	if err != nil {
		return nil, err
	}
	metadata := found.root + opts.Scheme.MetadataName()
	result := &Result{Files: found.files, Skipped: found.skipped}

	switch {
	case opts.Scheme == SHA256List:
		err = found.hashContents(ctx, opts.Progress)
		if err == nil && opts.WriteMetadata {
			err = replace(metadata, func(f *os.File) error {
				return fault.Unfinished(writeDocument(f, opts.Scheme, found.files))
			})
		}
	case opts.WriteMetadata:
		err = writeMetadata(ctx, metadata, found, opts.Progress)
	default:
		_, err = found.hashTrees(ctx, func(int, []byte) error { return nil }, opts.Progress)
	}
	if err != nil {
		return nil, err
	}

	h := sha256.New()
	if err := writeDocument(h, opts.Scheme, found.files); err != nil {
		return nil, err
	}
	result.RootHash = verity.Digest(h.Sum(nil))
	if !opts.WriteMetadata {
		result.Listed, result.Disagreement = checkMetadata(ctx, metadata, opts.Scheme, result)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return result, nil
}

// hashTrees gives each file its fs-verity digest.
func (l *listing) hashTrees(ctx context.Context, onLeaves func(int, []byte) error, progress func(done, total int64)) ([]verity.FileSum, error) {
	sums, err := verity.FileSums(ctx, l.paths, onLeaves, progress)
	for i := range sums {
		l.files[i].Size, l.files[i].Digest = sums[i].Size, sums[i].Digest
	}
	return sums, err
}

// hashContents gives each file its plain SHA-256. That is one stream, so only separate files share the cores.
func (l *listing) hashContents(ctx context.Context, progress func(done, total int64)) error {
	sources, err := l.stat(ctx)
	if err != nil {
		return err
	}
	var done, total int64
	for i := range sources {
		total += sources[i].Size
	}
	var mu sync.Mutex
	advance := func(n int64) {
		mu.Lock()
		defer mu.Unlock()
		done += n
		progress(done, total)
	}
	return parallel.Each(ctx, len(l.files), 1, func() func(context.Context, int) error {
		var scanner stablefile.Scanner
		return func(ctx context.Context, i int) error {
			h, source := sha256.New(), &sources[i]
			// An empty file is opened too: cryptpilot fails on one that it cannot read.
			for offset := int64(0); offset == 0 || offset < source.Size; offset += stablefile.Window {
				if err := ctx.Err(); err != nil {
					return err
				}
				size := min(stablefile.Window, source.Size-offset)
				if err := scanner.Scan(source, offset, int(size), func(piece []byte) { h.Write(piece) }); err != nil {
					return err
				}
				advance(size)
			}
			l.files[i].Size, l.files[i].Digest = source.Size, verity.Digest(h.Sum(nil))
			return nil
		}
	})
}

// replace puts a new metadata file in place, whole or not at all. An error from fill may be
// about any file of the folder, so it is not reworded as a failure to write.
func replace(path string, fill func(*os.File) error) error {
	var fillErr error
	err := atomicfile.Stream(path, 0o644, func(f *os.File) error {
		fillErr = fill(f)
		return fillErr
	})
	if fillErr != nil {
		return fillErr
	}
	return fault.Unfinished(err)
}
