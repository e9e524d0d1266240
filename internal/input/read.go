// Package input is the one reader of what people type and what other programs
// hand over. It bounds every read, undoes what editors and shells do to text,
// and words errors for the person who has to mend the file.
//
// Bytes that are measured or signed must not go through [Text].
package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"

	"github.com/rvctl/rvctl/internal/printable"
)

const (
	// MaxSize bounds a bundle, list, policy or piece of evidence.
	MaxSize = 32 << 20
	// MaxDepth bounds the nesting of JSON and YAML.
	MaxDepth = 64
)

// ErrTooLarge reports input past [MaxSize].
var ErrTooLarge = fmt.Errorf("larger than the limit of %d MiB", MaxSize>>20)

// ReadAll reads r to its end, up to [MaxSize].
func ReadAll(r io.Reader) ([]byte, error) { return readSized(r, 0) }

func readSized(r io.Reader, expected int64) ([]byte, error) {
	if expected > MaxSize {
		return nil, ErrTooLarge
	}
	start := make([]byte, expected)
	n, err := io.ReadFull(r, start)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return start[:n], nil
	} else if err != nil {
		return nil, err
	}
	rest, err := io.ReadAll(io.LimitReader(r, MaxSize+1-expected))
	switch {
	case err != nil:
		return nil, err
	case n+len(rest) > MaxSize:
		return nil, ErrTooLarge
	case n == 0:
		return rest, nil
	case len(rest) == 0:
		return start, nil
	}
	return slices.Concat(start, rest), nil
}

// ReadFile returns a file's exact bytes, up to [MaxSize]. Its errors name the file.
func ReadFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, FileError(path, err)
	}
	defer f.Close()
	var size int64
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		size = info.Size()
	}
	data, err := readSized(f, size)
	return data, FileError(path, err)
}

// ReadText is [ReadFile] and then [Text].
func ReadText(path string) ([]byte, error) { return ParseFile(path, Text) }

// ParseFile parses a file's exact bytes. Its errors name the file.
func ParseFile[T any](path string, parse func([]byte) (T, error)) (parsed T, err error) {
	data, err := ReadFile(path)
	if err != nil {
		return parsed, err
	}
	parsed, err = parse(data)
	return parsed, FileError(path, err)
}

// ParseText is [ParseFile] for a file of [Text].
func ParseText[T any](path string, parse func([]byte) (T, error)) (parsed T, err error) {
	text, err := ReadText(path)
	if err != nil {
		return parsed, err
	}
	parsed, err = parse(text)
	return parsed, FileError(path, err)
}

// Within returns a path that was written relative to dir, which may be empty.
func Within(dir, path string) string {
	if filepath.IsAbs(path) || dir == "" {
		return path
	}
	return filepath.Join(dir, path)
}

// LocationWithin is [Within] for text that is a path, a layout, or a URI that stays as it is.
func LocationWithin(dir, location string) string {
	if scheme, _, found := strings.Cut(location, ":"); location == "" || found && !strings.Contains(scheme, "/") {
		return LayoutWithin(dir, location)
	}
	return Within(dir, location)
}

// LayoutWithin is [Within] for an OCI reference. It does not clean the path: a final slash decides what is a tag.
func LayoutWithin(dir, reference string) string {
	const scheme = "oci-layout://"
	if path, ok := strings.CutPrefix(reference, scheme); ok && path != "" && dir != "" && !filepath.IsAbs(path) {
		return scheme + dir + "/" + path
	}
	return reference
}

// FileError words err as "path: cause", without the name of the system call. Nil stays nil.
func FileError(path string, err error) error {
	if err == nil {
		return nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok && pathErr.Path == path {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w", printable.Line(path), err)
}

// Text returns data as UTF-8 with LF line ends and no byte-order mark. It also
// reads UTF-16, which is what PowerShell's redirection writes.
func Text(data []byte) ([]byte, error) {
	if order, ok := utf16Order(data); ok {
		decoded, err := unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(data)
		if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
			return nil, errors.New("is damaged UTF-16 text; save it as UTF-8")
		}
		data = decoded
	}
	data = bytes.TrimPrefix(data, []byte("\ufeff"))
	if !utf8.Valid(data) || bytes.IndexByte(data, 0) >= 0 {
		bad := bytes.IndexFunc(data, func(r rune) bool { return r == utf8.RuneError || r == 0 })
		return nil, fmt.Errorf("line %d is not UTF-8 or UTF-16 text; check that it is the right file, and save it as UTF-8", lineAt(data, bad))
	}
	if bytes.IndexByte(data, '\r') >= 0 {
		data = bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n"))
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	return data, nil
}

func lineAt(text []byte, offset int) int {
	return 1 + bytes.Count(text[:min(offset, len(text))], []byte("\n"))
}

// utf16Order recognises UTF-16 by its mark, or by the zero byte beside a first
// character that is ASCII.
func utf16Order(data []byte) (order unicode.Endianness, ok bool) {
	if len(data) < 2 {
		return order, false
	}
	switch a, b := data[0], data[1]; {
	case a == 0xff && b == 0xfe, a != 0 && b == 0:
		return unicode.LittleEndian, true
	case a == 0xfe && b == 0xff, a == 0 && b != 0:
		return unicode.BigEndian, true
	}
	return order, false
}
