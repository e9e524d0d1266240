package oci

import (
	_ "crypto/sha256" // go-digest accepts only the hashes that are linked in
	_ "crypto/sha512"
	"errors"
	"fmt"
	"strings"

	"oras.land/oras-go/v2/registry"
)

const (
	registryScheme = "oci://"
	layoutScheme   = "oci-layout://"
	defaultTag     = "latest"
)

// IsReference reports whether s starts with oci:// or oci-layout://. It does
// not check the rest.
func IsReference(s string) bool {
	return strings.HasPrefix(s, registryScheme) || strings.HasPrefix(s, layoutScheme)
}

type reference struct {
	store store
	name  string // a tag or a digest
}

func isDigest(name string) bool { return strings.Contains(name, ":") }

func (r reference) tag() (string, error) {
	if isDigest(r.name) {
		return "", errors.New("a push needs a tag, not a digest: the digest follows from the content")
	}
	return r.name, nil
}

func parseReference(s string) (reference, error) {
	if rest, ok := strings.CutPrefix(s, layoutScheme); ok {
		r, err := parseLayoutReference(rest)
		if err != nil {
			return reference{}, fmt.Errorf("%q: %w; write %sDIR[:TAG|@sha256:HEX]", s, err, layoutScheme)
		}
		return r, nil
	}
	rest, ok := strings.CutPrefix(s, registryScheme)
	if !ok {
		return reference{}, fmt.Errorf("%q is not an OCI reference: start it with %s or %s", s, registryScheme, layoutScheme)
	}
	if host, _, hasPath := strings.Cut(rest, "/"); hasPath && strings.Contains(host, "@") {
		// The reference is not quoted, since it may hold a password.
		return reference{}, errors.New("an OCI reference cannot hold a user name or password: use docker login")
	}
	r, err := parseRegistryReference(rest)
	if err != nil {
		return reference{}, fmt.Errorf("%q: %w; write %sREGISTRY/REPOSITORY[:TAG|@sha256:HEX], the repository in lower case", s, err, registryScheme)
	}
	return r, nil
}

func parseRegistryReference(s string) (reference, error) {
	// An unset shell variable must not come to mean "latest".
	if strings.HasSuffix(s, ":") || strings.HasSuffix(s, "@") {
		return reference{}, errors.New("the tag or digest is empty")
	}
	ref, err := registry.ParseReference(s)
	if err != nil {
		return reference{}, err
	}
	if ref.Registry == "docker.io" && !strings.Contains(ref.Repository, "/") {
		ref.Repository = "library/" + ref.Repository
	}
	return reference{newRepository(ref), ref.ReferenceOrDefault()}, nil
}

// parseLayoutReference looks for a tag or digest in the last path element
// only, so that a folder's name may hold ":" or "@" if a slash follows it.
func parseLayoutReference(s string) (reference, error) {
	split := strings.LastIndexByte(s, '/') + 1
	base, sum, hasDigest := strings.Cut(s[split:], "@")
	base, tag, hasTag := strings.Cut(base, ":")
	dir := s[:split] + base
	switch {
	case dir == "":
		return reference{}, errors.New("the folder is missing")
	case hasDigest:
		return reference{layout{dir}, sum}, registry.Reference{Reference: sum}.ValidateReferenceAsDigest()
	case hasTag:
		return reference{layout{dir}, tag}, registry.Reference{Reference: tag}.ValidateReferenceAsTag()
	}
	return reference{layout{dir}, defaultTag}, nil
}
