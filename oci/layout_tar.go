package oci

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/rvctl/rvctl/internal/web/allowlist"
)

const (
	maxTarMembers = 200_000
	maxMemberName = 255 // no file of a layout has a longer one
)

// tarMembers says where each regular file lies in a tar file. Nothing is unpacked.
type tarMembers map[string]span

type span struct{ offset, size int64 }

// readTarIndex is [layout.readIndex] for a tar file.
func readTarIndex(ctx context.Context, file string, last *index) (*index, error) {
	f, info, err := allowlist.Open(ctx, file)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if last.isFrom(info) && last.members != nil {
		return last, nil
	}
	members, err := listTar(f)
	if err != nil {
		return nil, fmt.Errorf("%s is not an OCI layout folder, nor an uncompressed tar file of one: %w", file, err)
	}
	at, ok := members[ocispec.ImageIndexFile]
	if !ok {
		return nil, fmt.Errorf("%s has no index.json at its top; `tar -C DIR -cf FILE.tar .` packs a layout", file)
	}
	return parseIndex("index.json in "+file, io.NewSectionReader(f, at.offset, at.size), at.size, &index{file: info, members: members})
}

// listTar keeps the last member of each name, as unpacking would.
func listTar(f *os.File) (tarMembers, error) {
	members, archive := tarMembers{}, tar.NewReader(f)
	for range maxTarMembers + 1 {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return members, nil
		} else if err != nil {
			return nil, err
		}
		offset, err := f.Seek(0, io.SeekCurrent)
		if err != nil {
			return nil, err
		}
		if name := path.Clean(header.Name); header.Typeflag == tar.TypeReg && len(header.Name) <= maxMemberName {
			members[name] = span{offset, header.Size}
		} else {
			delete(members, name)
		}
	}
	return nil, fmt.Errorf("it has more than the limit of %d members", maxTarMembers)
}

func (m tarMembers) open(ctx context.Context, file, name string) (io.ReadCloser, int64, error) {
	at, ok := m[name]
	if !ok {
		return nil, 0, fmt.Errorf("%s in %s: %w", name, file, fs.ErrNotExist)
	}
	f, _, err := allowlist.Open(ctx, file)
	return struct {
		io.Reader
		io.Closer
	}{io.NewSectionReader(f, at.offset, at.size), f}, at.size, err
}
