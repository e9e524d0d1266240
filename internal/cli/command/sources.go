package command

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"syscall"

	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/verify"
)

// SourceHelp is what help says of a SOURCE.
const SourceHelp = `A SOURCE is a path, file://..., - for standard input, oci://REGISTRY/REPO:TAG,
oci://REGISTRY/REPO@sha256:... or oci-layout://DIR:TAG.`

// Fetch reads a source, and suggests what a mistyped one may have meant.
func (a *Env) Fetch(ctx context.Context, source string) ([]byte, error) {
	data, err := verify.Fetch(ctx, source, a.Stdin)
	if err == nil {
		return data, nil
	}
	if inside := filepath.Join(source, repository.ReleaseFile); errors.Is(err, syscall.EISDIR) && !Missing(inside) {
		return nil, fmt.Errorf("%w; did you mean %s?", err, printable.ShellWord(inside))
	} else if errors.Is(err, fs.ErrNotExist) && bareReference.MatchString(source) {
		return nil, fmt.Errorf("%w; did you mean oci://%s?", err, source)
	}
	if r, notRepository := oci.OpenRepository(source); errors.Is(err, oci.ErrNotFound) && notRepository == nil {
		return nil, fmt.Errorf("%w; name a tag, or follow the whole repository with: rvctl sync %s", err, printable.ShellWord(r.String()))
	}
	return nil, err
}

var bareReference = regexp.MustCompile(`^[\w-]+[.:][\w.:-]+/[\w./-]+[:@][\w.:-]+$`)

// FetchBundle is [Env.Fetch] for commands that take no pack.
func (a *Env) FetchBundle(ctx context.Context, source string) ([]byte, error) {
	data, err := a.Fetch(ctx, source)
	if err == nil && audit.IsPack(data) {
		return nil, input.FileError(source, errors.New("is a pack; check it with rvctl import --dry-run"))
	}
	return data, err
}

// ReadText reads a text file, or standard input for "-".
func (a *Env) ReadText(path string) ([]byte, error) {
	if path != "-" {
		return input.ReadText(path)
	}
	data, err := input.ReadAll(a.Stdin)
	if err == nil {
		data, err = input.Text(data)
	}
	if err != nil {
		return nil, fmt.Errorf("standard input: %w", err)
	}
	return data, nil
}

// ParseFiles is [input.ParseFile] for each path.
func ParseFiles[T any](paths []string, parse func([]byte) (T, error)) ([]T, error) {
	var all []T
	for _, path := range paths {
		parsed, err := input.ParseFile(path, parse)
		if err != nil {
			return nil, err
		}
		all = append(all, parsed)
	}
	return all, nil
}

// ReadCertificates reads a PEM file of certificates.
func ReadCertificates(path string) ([]*x509.Certificate, error) {
	text, err := input.ReadText(path)
	if err != nil {
		return nil, err
	}
	certificates, err := cryptoutils.UnmarshalCertificatesFromPEM(text)
	if err != nil || len(certificates) == 0 {
		return nil, fmt.Errorf("%s holds something other than certificates in PEM", path)
	}
	return certificates, nil
}

// Missing reports whether nothing exists at path.
func Missing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
