package measure

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/names"
)

func digestKind() Kind {
	return Kind{
		Name:    "digest",
		Summary: "A digest that someone else computed, checked and in its one spelling",
		Operand: "DIGEST",
		Example: "rvctl measure digest sha256:9F86D081884C7D659A2FEAA0C55AD015A3BF4F1B2B0B822CD15D6C15B0F00A08",
		Flags:   []Flag{{Name: "digest", Usage: "the digest in hex or base64; the operand may also be a file that holds it, or the output of cryptpilot-fde show-reference-value"}},
		run:     measureDigest,
	}
}

const maxDigestFile = 1 << 20

// digestLike tells a digest, even a damaged one, from the name of a file.
var digestLike = regexp.MustCompile(`^(?i:(sha-?\d+:)?(0x)?[0-9a-f]{16,}|sha-?\d+:.*)$|^[\w+/-]{43}=$|^[A-Za-z0-9+/]{64}$`)

func measureDigest(ctx context.Context, j *job) error {
	text := names.Unquote(j.req.Path)
	if !j.given("digest") && !digestLike.MatchString(text) {
		data, err := j.readAll(ctx, j.path(), maxDigestFile)
		if err == nil {
			data, err = input.Text(data)
		}
		if err != nil {
			return err
		}
		if input.IsJSON(data) {
			return input.FileError(j.path(), importCryptpilot(j, data))
		}
		text = strings.TrimSpace(string(data))
		if strings.Contains(text, "\n") {
			return fmt.Errorf("%s has several lines; it should hold one digest", j.path())
		}
		text, _, _ = strings.Cut(text, " ") // sha256sum adds the file's name
		text = names.Unquote(text)
	}
	digest, err := input.Hex(text)
	if err != nil && !names.MostlyHex(text) {
		digest = input.Base64(text)
	}
	if len(digest) != 32 && len(digest) != 48 {
		return fmt.Errorf("%.140q is no digest of 64 or 96 hex digits; copy the whole value again", text)
	}
	algorithm := algorithmOfSize(len(digest))
	if prefix, _, found := strings.Cut(text, ":"); found && algorithmName(prefix) != algorithm {
		return fmt.Errorf("the digest says %s, but has the length of %s; copy the whole value again", prefix, algorithm)
	}
	j.add("", algorithm, digest, nil)
	return nil
}
