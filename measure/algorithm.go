package measure

import (
	"crypto/sha1" //nolint:gosec // TPMs still have a SHA-1 bank; a release refuses its values.
	"crypto/sha256"
	"crypto/sha512"
	"hash"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
)

var hashes = map[string]func() hash.Hash{
	"sha1":   sha1.New,
	"sha256": sha256.New,
	"sha384": sha512.New384,
	"sha512": sha512.New,
}

// algorithmName turns spellings such as SHA-384 into sha384.
func algorithmName(spelling string) string {
	return strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(spelling))
}

// algorithm returns the hash that a flag names.
func (j *job) algorithm(flag string) (name string, newHash func() hash.Hash, err error) {
	name = algorithmName(j.text(flag))
	if hashes[name] == nil {
		return "", nil, input.Unknown("--"+flag, j.text(flag), []string{"sha256", "sha384", "sha512", "sha1"})
	}
	return name, hashes[name], nil
}
