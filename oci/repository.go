package oci

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"oras.land/oras-go/v2/errdef"
	"oras.land/oras-go/v2/registry"

	"github.com/rvctl/rvctl/internal/web"
)

const maxTags = 200_000

var (
	// ErrNotFound is in the error for a tag or a digest that the repository does not have.
	ErrNotFound = errdef.ErrNotFound
	// ErrAltered is in the error for bytes that do not have their digest.
	ErrAltered = errors.New("it was damaged or altered")
	// ErrNotDocument is in the error for a container image, or an artifact with several layers.
	ErrNotDocument = errors.New("not a document")
)

// A Repository is a place with tags, and is safe for concurrent use:
//
//	oci://REGISTRY/REPOSITORY
//	oci-layout://DIR
//	https://HOST/PATH    a layout folder on any static host, for reading
type Repository struct {
	name string
	// store returns a new one for a registry, whose login belongs to one call.
	store func() store
}

// OpenRepository checks a repository's name. It contacts nothing.
func OpenRepository(name string) (*Repository, error) {
	if strings.HasPrefix(name, "https://") || strings.HasPrefix(name, "http://") {
		return openWebLayout(name)
	}
	if !IsReference(name) {
		return nil, fmt.Errorf("%q is not a repository: write oci://REGISTRY/REPO, oci-layout://DIR or, to read a layout, https://HOST/PATH", web.Redact(strings.TrimSpace(name)))
	}
	if strings.HasPrefix(name, registryScheme) {
		name = strings.TrimRight(name, "/")
	}
	r, err := RepositoryOf(name)
	if err == nil && strings.ContainsAny(name[strings.LastIndexByte(name, '/'):], ":@") {
		return nil, fmt.Errorf("%q has a tag or a digest, and a repository has none; write %s", name, r)
	}
	return r, err
}

// RepositoryOf returns the repository that a reference points into, such as oci://HOST/REPO for oci://HOST/REPO:TAG.
func RepositoryOf(ref string) (*Repository, error) {
	parsed, err := parseReference(ref)
	if err != nil {
		return nil, err
	}
	if remote, ok := parsed.store.(repository); ok {
		return &Repository{registryScheme + remote.ref.String(), func() store { return newRepository(remote.ref) }}, nil
	}
	dir, err := filepath.Abs(parsed.store.(layout).dir)
	if strings.ContainsAny(filepath.Base(dir), ":@") {
		dir += "/"
	}
	return &Repository{layoutScheme + dir, func() store { return parsed.store }}, err
}

// String returns the repository's one spelling, with an absolute path and no password.
func (r *Repository) String() string { return r.name }

// Tags lists the tags. A repository that a registry does not know has none.
func (r *Repository) Tags(ctx context.Context) ([]string, error) {
	return callOn(ctx, "list the tags of", r.name, reference{store: r.store()}, func(ctx context.Context, at reference) ([]string, error) {
		return at.store.tags(ctx)
	})
}

// Pull is [Pull] for a tag or a digest.
func (r *Repository) Pull(ctx context.Context, name string) (Document, error) {
	return callAt(ctx, "pull", r, name, pull)
}

// Describe returns the digest and the artifact type of the manifest with a tag, and fetches no layer.
func (r *Repository) Describe(ctx context.Context, tag string) (digest, artifactType string, err error) {
	digest, err = callAt(ctx, "resolve", r, tag, func(ctx context.Context, at reference) (string, error) {
		b, err := readManifest(ctx, at.store, at.name)
		if err != nil {
			return "", err
		}
		m, err := parseManifest(b)
		artifactType = m.ArtifactType
		return b.Digest.String(), err
	})
	return digest, artifactType, err
}

// Push is [Push] for a tag.
func (r *Repository) Push(ctx context.Context, tag string, doc Document) (string, error) {
	return callAt(ctx, "push to", r, tag, doc.push)
}

// CheckPush is [CheckPush] for any tag.
func (r *Repository) CheckPush(ctx context.Context) error {
	_, err := callOn(ctx, "push to", r.name, reference{r.store(), defaultTag}, checkPush)
	return err
}

func callAt[T any](ctx context.Context, verb string, r *Repository, name string, do func(context.Context, reference) (T, error)) (none T, err error) {
	separator := ":"
	if isDigest(name) {
		separator = "@"
	}
	if err := (registry.Reference{Reference: name}).ValidateReference(); err != nil || name == "" {
		return none, fmt.Errorf("%w: %.140q is no tag or digest", ErrNotFound, name)
	}
	return callOn(ctx, verb, r.name+separator+name, reference{r.store(), name}, do)
}
