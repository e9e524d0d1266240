// Package initdata reads Confidential Containers initdata and computes the values
// by which a guest's evidence is bound to it.
package initdata

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"hash"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/rvctl/rvctl/internal/input"
)

// maxSize bounds a document, after gzip is undone.
const maxSize = 16 << 20

var errTooLarge = fmt.Errorf("the initdata is larger than %d MiB", maxSize>>20)

var hashes = map[string]func() hash.Hash{"sha256": sha256.New, "sha384": sha512.New384, "sha512": sha512.New}

// A Document is parsed initdata:
//
//	algorithm = "sha256"
//	version = "0.1.0"
//
//	[data]
//	"policy.rego" = '''…'''
type Document struct {
	Algorithm string            // sha256, sha384 or sha512
	Digest    []byte            // of the document's exact bytes
	Data      map[string]string // the strings of the data table
}

// Parse reads a TOML document. The digest covers text as it is: line ends and white space count.
func Parse(text []byte) (*Document, error) {
	if len(text) > maxSize {
		return nil, errTooLarge
	}
	if !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("the initdata is not UTF-8 text, as TOML must be; save it as UTF-8")
	}
	if len(bytes.TrimSpace(bytes.TrimPrefix(text, []byte("\ufeff")))) == 0 {
		return nil, errors.New("the initdata is empty; check the step that wrote it")
	}
	// A struct would match "Algorithm" too, which Trustee does not.
	top, err := Table(bytes.TrimPrefix(text, []byte("\ufeff")))
	if err != nil {
		return nil, fmt.Errorf("the initdata %w", err)
	}

	doc := &Document{Data: map[string]string{}}
	doc.Algorithm, _ = top["algorithm"].(string)
	newHash := hashes[doc.Algorithm]
	if doc.Algorithm == "" {
		return nil, errors.New(`the initdata names no algorithm; put algorithm = "sha256" above its first table`)
	} else if newHash == nil {
		return nil, fmt.Errorf("the initdata has the unknown algorithm %.40q; write sha256, sha384 or sha512", doc.Algorithm)
	}
	h := newHash()
	h.Write(text)
	doc.Digest = h.Sum(nil)
	table, _ := top["data"].(map[string]any)
	for key, value := range table {
		if s, ok := value.(string); ok {
			doc.Data[key] = s
		}
	}
	return doc, nil
}

// IsAnnotation reports whether text starts as gzip in base64 does.
func IsAnnotation(text string) bool {
	return strings.HasPrefix(strings.TrimSpace(text), "H4sI")
}

// unpack returns the document in a cc_init_data annotation's value, which is gzip in base64.
func unpack(text string) ([]byte, error) {
	packed, err := base64.StdEncoding.DecodeString(input.WithoutSpace(text))
	if err != nil {
		return nil, fmt.Errorf("the initdata annotation is not base64: %w", err)
	}
	var document []byte
	r, err := gzip.NewReader(bytes.NewReader(packed))
	if err == nil {
		document, err = io.ReadAll(io.LimitReader(r, maxSize+1))
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("the initdata annotation is not whole gzip: %w", err)
	case len(document) > maxSize:
		return nil, errTooLarge
	}
	return document, nil
}

// Fit cuts a digest to size bytes or pads it with zeros, as Trustee puts it into a field of evidence.
func Fit(digest []byte, size int) []byte {
	field := make([]byte, size)
	copy(field, digest)
	return field
}

// PCR8 returns PCR 8 of the sha256 bank after it was extended with the digest alone.
func PCR8(digest []byte) []byte {
	sum := sha256.Sum256(append(make([]byte, sha256.Size), digest...))
	return sum[:]
}
