package oci

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/rvctl/rvctl/internal/web"
)

// A webLayout is a layout folder that a static host serves.
type webLayout struct {
	base string
	// last is the index.json of the last listing, by which tags are then looked up.
	last atomic.Pointer[index]
}

func openWebLayout(name string) (*Repository, error) {
	base, err := web.BaseURL(name)
	if err != nil {
		return nil, err
	}
	switch u, _ := url.Parse(base); { // BaseURL has parsed it
	case u.Scheme != "https" && !allowsPlain(u.Host):
		return nil, fmt.Errorf("%s is plain HTTP; use https://, or set %s=1", web.Redact(base), insecureVariable)
	case u.RawQuery != "" || u.Fragment != "":
		return nil, errors.New("the URL of a layout names its folder, and has no ? or # part")
	}
	l := &webLayout{base: base}
	return &Repository{web.Redact(base), func() store { return l }}, nil
}

func (l *webLayout) get(ctx context.Context, name string, header http.Header) ([]byte, error) {
	reply, err := web.Get(ctx, l.base+"/"+name, header)
	switch {
	case err != nil:
		return nil, err
	case reply.Status == http.StatusNotFound, reply.Status == http.StatusForbidden: // as buckets answer for a missing file
		return nil, fmt.Errorf("%w: %s answered %d", ErrNotFound, reply.URL, reply.Status)
	case reply.Status != http.StatusOK:
		return nil, reply.Err()
	}
	return reply.Body, nil
}

func (l *webLayout) tags(ctx context.Context) ([]string, error) {
	l.last.Store(nil)
	data, err := l.get(ctx, ocispec.ImageIndexFile, http.Header{"Cache-Control": {"no-cache"}})
	if err != nil {
		return nil, err
	}
	idx, err := parseIndex(ocispec.ImageIndexFile, bytes.NewReader(data), int64(len(data)), &index{})
	if err != nil {
		return nil, err
	}
	l.last.Store(idx)
	return idx.tagNames(), nil
}

func (l *webLayout) open(ctx context.Context, name string) (desc ocispec.Descriptor, body io.ReadCloser, err error) {
	if desc.Digest = digest.Digest(name); !isDigest(name) {
		if desc, err = l.lookUp(ctx, name); err != nil {
			return desc, nil, err
		}
	}
	if err := checkDescriptor("the manifest", desc, maxManifestSize); err != nil {
		return desc, nil, err
	}
	data, err := l.get(ctx, blobName(desc.Digest), nil)
	desc.Size = int64(len(data))
	return desc, io.NopCloser(bytes.NewReader(data)), err
}

func (l *webLayout) lookUp(ctx context.Context, tag string) (ocispec.Descriptor, error) {
	for {
		if idx := l.last.Load(); idx != nil {
			return idx.lookUp(tag)
		}
		if _, err := l.tags(ctx); err != nil {
			return ocispec.Descriptor{}, err
		}
	}
}

func (l *webLayout) openBlob(ctx context.Context, layer ocispec.Descriptor) (io.ReadCloser, error) {
	data, err := l.get(ctx, blobName(layer.Digest), nil)
	return io.NopCloser(bytes.NewReader(data)), err
}

var errReadOnly = errors.New("a static host can only be read; push to oci-layout://DIR, and publish that folder")

func (*webLayout) referrers(context.Context, digest.Digest) ([]ocispec.Descriptor, error) {
	return nil, errors.ErrUnsupported
}

func (*webLayout) checkPush(context.Context) error                   { return errReadOnly }
func (*webLayout) push(context.Context, string, blob, ...blob) error { return errReadOnly }
func (*webLayout) explain(err error) error                           { return err }
