package cli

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
	"github.com/rvctl/rvctl/verify"
)

const sourceHelp = `A SOURCE is a path, file://..., - for standard input, oci://REGISTRY/REPO:TAG,
oci://REGISTRY/REPO@sha256:... or oci-layout://DIR:TAG.`

func (a *app) fetch(ctx context.Context, source string) ([]byte, error) {
	data, err := verify.Fetch(ctx, source, a.stdin)
	if err == nil {
		return data, nil
	}
	if inside := filepath.Join(source, bundleFile); errors.Is(err, syscall.EISDIR) && !missing(inside) {
		return nil, fmt.Errorf("%w; did you mean %s?", err, shellWord(inside))
	} else if errors.Is(err, fs.ErrNotExist) && bareReference.MatchString(source) {
		return nil, fmt.Errorf("%w; did you mean oci://%s?", err, source)
	}
	return nil, err
}

var bareReference = regexp.MustCompile(`^[\w-]+[.:][\w.:-]+/[\w./-]+[:@][\w.:-]+$`)

// fetchBundle is fetch for commands that take no pack.
func (a *app) fetchBundle(ctx context.Context, source string) ([]byte, error) {
	data, err := a.fetch(ctx, source)
	if err == nil && audit.IsPack(data) {
		return nil, input.FileError(source, errors.New("is a pack; check it with rvctl import --dry-run"))
	}
	return data, err
}

// readText reads a text file, or standard input for "-".
func (a *app) readText(path string) ([]byte, error) {
	if path != "-" {
		return input.ReadText(path)
	}
	data, err := input.ReadAll(a.stdin)
	if err == nil {
		data, err = input.Text(data)
	}
	if err != nil {
		return nil, fmt.Errorf("standard input: %w", err)
	}
	return data, nil
}

func parseFile[T any](path string, parse func([]byte) (T, error)) (parsed T, err error) {
	data, err := input.ReadFile(path)
	if err != nil {
		return parsed, err
	}
	if parsed, err = parse(data); err != nil {
		return parsed, input.FileError(path, err)
	}
	return parsed, nil
}

func parseFiles[T any](paths []string, parse func([]byte) (T, error)) ([]T, error) {
	var all []T
	for _, path := range paths {
		parsed, err := parseFile(path, parse)
		if err != nil {
			return nil, err
		}
		all = append(all, parsed)
	}
	return all, nil
}

func readCertificates(path string) ([]*x509.Certificate, error) {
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

func missing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}
