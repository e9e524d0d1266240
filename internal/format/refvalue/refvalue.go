// Package refvalue says what a reference value and its name may be, whichever
// document brings them.
package refvalue

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	stdjson "encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/format/canonical"
	"github.com/rvctl/rvctl/internal/input"
)

const (
	// MaxCount bounds the measurements and values of one release.
	MaxCount      = 10_000
	maxNameLength = 1024
)

// ErrTooMany reports more than [MaxCount].
var ErrTooMany = fmt.Errorf("a release may hold at most %d measurements and values; split it", MaxCount)

// CheckName reports whether name can be a name in a store. Nearly any text can.
func CheckName(name string) error {
	switch {
	case strings.TrimSpace(name) == "":
		return errors.New("the name is empty")
	case len(name) > maxNameLength:
		return fmt.Errorf("the name is longer than the limit of %d bytes", maxNameLength)
	case strings.ContainsRune(name, 0):
		return errors.New("the name holds a NUL character")
	}
	return nil
}

var hexLengths = map[string]int{"sha1": 40, "sha256": 64, "sha384": 96, "sha512": 128}

// CheckDigest reports whether value is lower-case hex, of the right length if the algorithm is known.
func CheckDigest(algorithm, value string) error {
	if value == "" || strings.Trim(value, "0123456789abcdef") != "" {
		return errors.New("the digest is not lower-case hex")
	}
	if want, known := hexLengths[algorithm]; known && len(value) != want {
		return fmt.Errorf("wrong digest length: %s has %d hex digits, not %d", algorithm, want, len(value))
	}
	return nil
}

// Split returns the values, in canonical JSON, that raw gives a name: each item of
// a list, or else raw alone, which is then bare.
func Split(name string, raw stdjson.RawMessage) (values []string, bare bool, err error) {
	bare = jsontext.Value(raw).Kind() != '['
	if err = cmp.Or(CheckName(name), canonical.CheckNumbers(raw)); err == nil {
		values, err = items(jsontext.Value(raw), bare)
	}
	if err != nil {
		return nil, false, fmt.Errorf("value %.80q: %w", name, err)
	}
	return values, bare, nil
}

func items(raw jsontext.Value, bare bool) ([]string, error) {
	list := []jsontext.Value{raw}
	if !bare {
		if input.CountsOver(raw, MaxCount) {
			return nil, ErrTooMany
		}
		list = nil
		if err := input.JSON(raw, &list); err != nil {
			return nil, err
		}
	}
	if len(list) == 0 || raw.Kind() == 'n' {
		return nil, fmt.Errorf("it is %s, and some policies pass any claim that has no reference value; give a value or remove the name", raw)
	}
	texts := make([]string, len(list))
	for i, item := range list {
		text, err := canonical.JSON(item)
		if err != nil {
			return nil, err
		}
		texts[i] = string(text)
	}
	return texts, nil
}

// Meaning returns the same text for all spellings of one value, which is given as
// JSON: a digest in hex or base64, a number or its text, and a flag or its digit.
func Meaning(value string) string {
	var text string
	if input.JSON([]byte(value), &text) != nil {
		text = value
	}
	if digest, err := hex.DecodeString(text); err == nil {
		return hex.EncodeToString(digest)
	}
	if digest, err := base64.StdEncoding.DecodeString(text); err == nil && len(digest) >= sha256.Size {
		return hex.EncodeToString(digest)
	}
	return cmp.Or(map[string]string{"true": "1", "false": "0"}[text], text)
}
