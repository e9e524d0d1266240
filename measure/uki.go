package measure

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/pe"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

func ukiKind() Kind {
	return Kind{
		Name:    "uki",
		Summary: "The Authenticode digest of a UKI or another PE image",
		Operand: "FILE",
		Example: "rvctl measure uki BOOTX64.EFI",
		Flags: []Flag{
			{Name: "algorithm", Default: "sha384", Usage: "sha384 or sha256; sha512 and sha1 cannot be released"},
		},
		run: measureUKI,
	}
}

func measureUKI(ctx context.Context, j *job) error {
	if j.isStdin(j.path()) {
		return importUKI(ctx, j)
	}
	f, err := stablefile.Open(j.path())
	if err != nil {
		return err
	}
	defer f.Close()
	if !pe.HasMagic(f) {
		return importUKI(ctx, j)
	}

	algorithm, newHash, err := j.algorithm("algorithm")
	if err != nil {
		return err
	}
	image, err := j.readPE(ctx, f)
	if err != nil {
		return err
	}
	ranges, err := image.Authenticode()
	if err != nil {
		return input.FileError(f.Path, err)
	}
	h := newHash()
	for _, r := range ranges {
		if err := j.copyRange(ctx, h, f, r.Offset, r.Size); err != nil {
			return err
		}
		j.step(r.Name, h.Sum(nil), "%d bytes at %#x", r.Size, r.Offset)
	}
	if !image.Signed() && f.Size%8 != 0 {
		j.warn("signing %s will pad it and change this digest; measure the file that boots", f.Path)
	}
	j.add("", algorithm, h.Sum(nil), map[string]string{"algorithm": algorithm})
	return f.Check()
}

// readPE records the operand's digest and parses its headers.
func (j *job) readPE(ctx context.Context, f *stablefile.Handle) (*pe.Image, error) {
	h := sha256.New()
	if err := j.copyRange(ctx, h, f, 0, f.Size); err != nil {
		return nil, err
	}
	j.recordInput(j.kind.mainInput(), h.Sum(nil))
	image, err := pe.Parse(f, f.Size)
	return image, input.FileError(f.Path, err)
}

// importUKI takes the value from the JSON that cryptpilot-fde show-reference-value prints.
// It records no input, so that the image itself can be checked against the release.
func importUKI(ctx context.Context, j *job) error {
	// Anyone can write down a digest, so such a file must not pass for the artifact in disguise.
	if j.checking && !strings.EqualFold(filepath.Ext(j.path()), ".json") {
		return mismatch("%s is no PE image; a file that only quotes the digest must be named *.json", j.path())
	}
	data, err := j.readAll(ctx, j.path(), input.MaxSize)
	if err != nil {
		return err
	}
	digests, err := parseUKIDigests(data)
	if err != nil {
		return input.FileError(j.path(), err)
	}
	algorithm, present := algorithmName(j.text("algorithm")), slices.Sorted(maps.Keys(digests))
	if len(present) == 1 && !j.given("algorithm") {
		algorithm = present[0]
	}
	text, ok := digests[algorithm]
	if !ok {
		return fmt.Errorf("%s has no %s digest; set --algorithm to one of: %s", j.path(), algorithm, strings.Join(present, ", "))
	}
	digest, err := parseDigest(algorithm, text)
	if err != nil {
		return input.FileError(j.path(), err)
	}
	j.step("imported", digest, "copied from JSON; no image was measured")
	j.add("", algorithm, digest, map[string]string{"algorithm": algorithm})
	return nil
}

// parseUKIDigests returns the digest of each algorithm in
//
//	{"measurement.uki.SHA-384": ["HEX"]}
func parseUKIDigests(data []byte) (map[string]string, error) {
	text, err := input.Text(data)
	if err != nil || !input.IsJSON(text) {
		return nil, errors.New("is neither a PE image in a file nor JSON with a measurement.uki.<algorithm> member")
	}
	var members map[string]any
	if err := input.JSON(text, &members); err != nil {
		return nil, err
	}
	digests := map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(members)) {
		spelling, ok := strings.CutPrefix(key, "measurement.uki.")
		if !ok {
			return nil, fmt.Errorf("has the member %q, which is no measurement.uki.<algorithm>; for cryptpilot's output on a disk with GRUB, use the kind digest", key)
		}
		var digest string
		if list, _ := members[key].([]any); len(list) == 1 {
			digest, _ = list[0].(string)
		}
		algorithm := algorithmName(spelling)
		if digest == "" || digests[algorithm] != "" {
			return nil, fmt.Errorf("%q must stand once, as a list of exactly one digest", key)
		}
		digests[algorithm] = digest
	}
	if len(digests) == 0 {
		return nil, errors.New("has no measurement.uki.<algorithm> member")
	}
	return digests, nil
}
