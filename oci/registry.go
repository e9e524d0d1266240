package oci

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/errdef"
	"oras.land/oras-go/v2/registry"
	"oras.land/oras-go/v2/registry/remote"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/errcode"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/web"
)

// A repository is one repository of a registry, for the length of one call.
type repository struct {
	ref   registry.Reference
	login *login
	reply *lastReply
}

func newRepository(ref registry.Reference) repository {
	ref.Reference = ""
	return repository{ref, newLogin(ref), &lastReply{}}
}

func (r repository) remote(ctx context.Context) *remote.Repository {
	return &remote.Repository{
		Client:               r.login.client(r.reply),
		Reference:            r.ref,
		PlainHTTP:            plainHTTP(ctx, r.ref.Host()),
		MaxMetadataBytes:     maxManifestSize,
		ReferrerListMaxPages: maxReferrerPages,
	}
}

func (r repository) open(ctx context.Context, name string) (ocispec.Descriptor, io.ReadCloser, error) {
	desc, body, err := r.remote(ctx).FetchReference(ctx, name)
	if errors.Is(err, errdef.ErrNotFound) {
		err = fmt.Errorf("%w: the registry has no such repository, tag or digest", errdef.ErrNotFound)
	}
	return desc, body, err
}

func (r repository) openBlob(ctx context.Context, layer ocispec.Descriptor) (io.ReadCloser, error) {
	return r.remote(ctx).Blobs().Fetch(ctx, layer)
}

func (r repository) tags(ctx context.Context) (all []string, err error) {
	pages := 0
	err = r.remote(ctx).Tags(ctx, "", func(page []string) error {
		if all, pages = append(all, page...), pages+1; max(len(all), pages) > maxTags {
			return fmt.Errorf("there are more than the limit of %d", maxTags)
		}
		return nil
	})
	if statusOf(err) == http.StatusNotFound {
		return nil, nil
	}
	return all, err
}

// referrers asks both the API and the tag that stands in for it. Some
// registries answer the API with an empty list although they do not keep one,
// and others gained it after clients had written the tag.
func (r repository) referrers(ctx context.Context, subject digest.Digest) ([]ocispec.Descriptor, error) {
	var listed []ocispec.Descriptor
	for _, byAPI := range []bool{true, false} {
		repo := r.remote(ctx)
		if err := repo.SetReferrersCapability(byAPI); err != nil {
			return nil, err
		}
		err := repo.Referrers(ctx, ocispec.Descriptor{Digest: subject}, "", func(page []ocispec.Descriptor) error {
			listed = append(listed, page...)
			return nil
		})
		if err != nil && (!byAPI || !lacksAPI(err)) {
			return nil, err
		}
	}
	return listed, nil
}

func lacksAPI(err error) bool {
	switch statusOf(err) {
	case http.StatusBadRequest, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusNotAcceptable, http.StatusNotImplemented:
		return true
	}
	return errors.Is(err, errdef.ErrUnsupported)
}

// checkPush starts an upload and cancels it, which is the only way that the
// protocol has to ask for the right to push.
func (r repository) checkPush(ctx context.Context) error {
	ctx = auth.AppendRepositoryScope(ctx, r.ref, auth.ActionPull, auth.ActionPush)
	uploads := &url.URL{Scheme: "https", Host: r.ref.Host(), Path: "/v2/" + r.ref.Repository + "/blobs/uploads/"}
	if plainHTTP(ctx, r.ref.Host()) {
		uploads.Scheme = "http"
	}
	status, header, err := r.send(ctx, http.MethodPost, uploads)
	if err != nil {
		return err
	}
	if status != http.StatusAccepted {
		return &errcode.ErrorResponse{Method: http.MethodPost, URL: uploads, StatusCode: status}
	}
	if upload, err := uploads.Parse(header.Get("Location")); err == nil && upload.Host == uploads.Host {
		_, _, _ = r.send(ctx, http.MethodDelete, upload) // registries also expire uploads by themselves
	}
	return nil
}

func (r repository) send(ctx context.Context, method string, u *url.URL) (int, http.Header, error) {
	req, err := http.NewRequestWithContext(ctx, method, u.String(), http.NoBody)
	if err != nil {
		return 0, nil, err
	}
	resp, err := r.login.client(r.reply).Do(req)
	if err != nil {
		return 0, nil, err
	}
	return resp.StatusCode, resp.Header, resp.Body.Close()
}

func (r repository) push(ctx context.Context, tag string, manifest blob, parts ...blob) error {
	ctx = auth.AppendRepositoryScope(ctx, r.ref, auth.ActionPull, auth.ActionPush)
	repo := r.remote(ctx)
	for _, part := range parts {
		exists, err := repo.Blobs().Exists(ctx, part.Descriptor)
		// The answer to a HEAD has no body, so a refusal is asked again, for its reason.
		status := statusOf(err)
		if err == nil && !exists || status/100 == 4 && status != http.StatusTooManyRequests {
			err = repo.Blobs().Push(ctx, part.Descriptor, bytes.NewReader(part.data))
		}
		if err != nil {
			return err
		}
	}
	return repo.PushReference(ctx, manifest.Descriptor, bytes.NewReader(manifest.data), tag)
}

func (r repository) explain(err error) error {
	status := statusOf(err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	_, network := errors.AsType[networkError](err)
	if network || status == http.StatusBadRequest { // as a TLS server answers plain HTTP
		forgetPlain(r.ref.Host())
	}
	if status != 0 && status == r.reply.status { // they differ if another call fetched the token
		err = errors.New(r.reply.String())
	}
	switch {
	case status == http.StatusUnauthorized, status == http.StatusForbidden, errors.Is(err, auth.ErrBasicCredentialNotFound):
		return r.login.refused(r.reply)
	case errors.Is(err, errdef.ErrNotFound) && r.reply.reason != "":
		return fmt.Errorf("%w (%s)", err, r.reply.reason)
	case notTLS && !allowsPlain(r.ref.Host()):
		return fmt.Errorf("%s does not speak TLS; set %s=1 to use plain HTTP", r.ref.Registry, insecureVariable)
	case status == http.StatusTooManyRequests:
		return web.Throttled(err)
	case network, status >= http.StatusInternalServerError, status == http.StatusRequestTimeout,
		errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
		return fault.Unfinished(err)
	}
	return err
}

// statusOf returns the HTTP status behind err, or 0.
func statusOf(err error) int {
	if resp, ok := errors.AsType[*errcode.ErrorResponse](err); ok {
		return resp.StatusCode
	}
	return 0
}
