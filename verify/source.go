package verify

import (
	"context"
	"fmt"
	"io"
	"net/url"
	"os"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/oci"
)

// Fetch returns the unverified bytes at a source: a path, file://…, oci://…,
// oci-layout://…, or "-" for stdin. Only oci:// opens a connection.
func Fetch(ctx context.Context, source string, stdin io.Reader) ([]byte, error) {
	switch {
	case source == "-" && stdin != nil:
		data, err := input.ReadAll(stdin)
		if err != nil {
			return nil, fmt.Errorf("standard input: %w", err)
		}
		return data, nil
	case oci.IsReference(source):
		document, err := oci.Pull(ctx, source)
		return document.Data, err
	case strings.HasPrefix(source, "file://"):
		return input.ReadFile(filePath(source))
	case strings.Contains(source, "://"):
		return nil, fmt.Errorf("%s: a source is a path, file://, oci://, oci-layout:// or -; download the file first", source)
	}
	return input.ReadFile(source)
}

// filePath reads a file:// source as Trustee does, as a literal path, and as a
// URL with percent-escapes if there is no such file.
func filePath(source string) string {
	path := strings.TrimPrefix(source, "file://")
	if _, err := os.Stat(path); err == nil {
		return path
	}
	if unescaped, err := url.PathUnescape(path); err == nil {
		path = unescaped
	}
	if rest, ok := strings.CutPrefix(path, "localhost/"); ok {
		return "/" + rest
	}
	return path
}
