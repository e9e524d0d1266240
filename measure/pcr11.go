package measure

import (
	"cmp"
	"context"
	"fmt"
	"hash"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

const (
	maxPhases = 256 // words, over all paths
	noPhase   = ":"
)

// phaseWords are what systemd extends PCR 11 with, in the order of a boot.
var phaseWords = []string{"enter-initrd", "leave-initrd", "sysinit", "ready", "shutdown", "final"}

func pcr11Kind() Kind {
	return Kind{
		Name:    "pcr11",
		Summary: "TPM PCR 11 after systemd-stub has booted a UKI",
		Operand: "UKI",
		Example: "rvctl measure pcr11 uki.efi --phase enter-initrd:leave-initrd:sysinit:ready",
		Flags: []Flag{
			{Name: "algorithm", Default: "sha256", Usage: "the PCR bank: sha256 or sha384; sha512 and sha1 cannot be released"},
			{Name: "phase", Type: List, Usage: `boot phases joined by ":", or ":" for none (default the four paths up to ready)`},
			{Name: "profile", Default: "0", Usage: "the profile that boots, counted from 0"},
			{Name: "stub-version", Usage: "the version of systemd-stub (default as the stub itself shows)"},
			{Name: "dtbauto", Usage: "the .dtbauto section that fits the hardware, counted from 0, or none"},
			{Name: "efifw", Usage: "the .efifw section that fits the hardware, counted from 0, or none"},
		},
		run: measurePCR11,
	}
}

func measurePCR11(ctx context.Context, j *job) error {
	algorithm, newHash, err := j.algorithm("algorithm")
	if err != nil {
		return err
	}
	paths, err := phasePaths(j)
	if err != nil {
		return err
	}
	f, err := stablefile.Open(j.path())
	if err != nil {
		return err
	}
	defer f.Close()
	image, err := j.readPE(ctx, f)
	if err != nil {
		return err
	}
	s := &stub{job: j, name: j.path(), image: image, parameters: map[string]string{"algorithm": algorithm}}
	version, err := s.version(f)
	if err != nil {
		return err
	}
	profile, err := j.number("profile", math.MaxUint16)
	if err != nil {
		return err
	}
	sections, _, err := s.sections(version, int(profile))
	if err != nil {
		return err
	}

	booted := make([]byte, newHash().Size())
	for _, section := range sections {
		content := newHash()
		progress := func(done int64) { j.progress(done, section.VirtualSize) }
		if _, err := copyAhead(ctx, content, section.Content(f), progress); err != nil {
			return err
		}
		booted = extend(newHash, booted, sum(newHash, []byte(section.Name+"\x00")))
		booted = extend(newHash, booted, content.Sum(nil))
		j.step(section.Name, content.Sum(nil), "digest of %d bytes", section.VirtualSize)
	}
	j.step("PCR 11", booted, "after the sections")

	for _, path := range paths {
		pcr := afterPhases(newHash, booted, path)
		j.step("PCR 11", pcr, "after %s", path)
		parameters := maps.Clone(s.parameters)
		parameters["phase"] = path
		j.add(path, algorithm, pcr, parameters)
	}
	return f.Check()
}

// phasePaths returns the paths asked for, each spelled as systemd-measure prints it.
func phasePaths(j *job) ([]string, error) {
	var paths []string
	if !j.given("phase") {
		for n := range slices.Index(phaseWords, "ready") + 1 {
			paths = append(paths, strings.Join(phaseWords[:n+1], ":"))
		}
	}
	total := 0
	for _, item := range j.list("phase") {
		if item == "" {
			return nil, fmt.Errorf("--phase has an empty item; write %q for the path before any phase", noPhase)
		}
		words := strings.FieldsFunc(item, isColon)
		if total += max(len(words), 1); total > maxPhases {
			return nil, fmt.Errorf("--phase names more than %d phases", maxPhases)
		}
		for _, word := range words {
			if !slices.Contains(phaseWords, word) {
				j.warn("%q is none of systemd's phases: %s", word, strings.Join(phaseWords, ", "))
			}
		}
		path := cmp.Or(strings.Join(words, ":"), noPhase)
		if !slices.Contains(paths, path) {
			paths = append(paths, path)
		}
	}
	return paths, nil
}

func afterPhases(newHash func() hash.Hash, pcr []byte, path string) []byte {
	for word := range strings.FieldsFuncSeq(path, isColon) {
		pcr = extend(newHash, pcr, sum(newHash, []byte(word)))
	}
	return pcr
}

func isColon(r rune) bool { return r == ':' }

func extend(newHash func() hash.Hash, register, digest []byte) []byte {
	return sum(newHash, slices.Concat(register, digest))
}

func sum(newHash func() hash.Hash, data []byte) []byte {
	h := newHash()
	h.Write(data)
	return h.Sum(nil)
}
