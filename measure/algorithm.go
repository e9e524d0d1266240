package measure

import (
	"fmt"
	"hash"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/verity"
)

// algorithmName turns spellings such as SHA-384 into sha384.
func algorithmName(spelling string) string {
	return strings.NewReplacer("-", "", "_", "").Replace(strings.ToLower(spelling))
}

// algorithm returns the hash that a flag names.
func (j *job) algorithm(flag string) (name string, newHash func() hash.Hash, err error) {
	name = algorithmName(j.text(flag))
	if !slices.Contains(algorithms, name) {
		return "", nil, input.Unknown("--"+flag, j.text(flag), algorithms)
	}
	return name, verity.Hashes[name], nil
}

// digestSizes also lists the algorithms whose values are only ever imported.
var digestSizes = map[string]int{"sha1": 20, "sha256": 32, "sha384": 48, "sha512": 64, "sm3": 32, "sm3256": 32}

// algorithmOfSize names the SHA-2 hash whose digests are as long as a value.
func algorithmOfSize(size int) string { return "sha" + strconv.Itoa(8*size) }

// parseDigest reads a digest that another tool printed.
func parseDigest(algorithm, text string) ([]byte, error) {
	size, ok := digestSizes[algorithm]
	if !ok {
		return nil, fmt.Errorf("the algorithm %q is unknown", algorithm)
	}
	digest, err := input.Hex(text)
	if err != nil || len(digest) != size {
		return nil, fmt.Errorf("a %s digest is %d hex digits, not %.140q", algorithm, 2*size, text)
	}
	return digest, nil
}
