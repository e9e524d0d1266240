package measure

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
)

var cryptpilotName = regexp.MustCompile(`^measurement\.(?:uki|shim|grub|kernel|initrd|kernel_cmdline)\.(SHA-1|SHA-256|SHA-384|SM3)$`)

// importCryptpilot takes the digests in what cryptpilot-fde show-reference-value
// prints. Each keeps its name, under which Anolis's policy looks it up:
//
//	{"kernel_cmdline": ["grub_kernel_cmdline TEXT"], "measurement.kernel.SHA-384": ["HEX"]}
func importCryptpilot(j *job, text []byte) error {
	var lists map[string][]string
	if err := input.JSON(text, &lists); err != nil {
		return err
	}
	var leftOut []string
	for _, name := range slices.Sorted(maps.Keys(lists)) {
		found := cryptpilotName.FindStringSubmatch(name)
		switch {
		case name == "kernel_cmdline":
			j.step(name, nil, "left out: policies compare its digest, not its text")
		case found == nil:
			return fmt.Errorf("has the member %.80q, which cryptpilot-fde show-reference-value does not print; put other values under \"values\" in a release file", name)
		case len(lists[name]) == 0:
			return fmt.Errorf("%s lists no digest", name)
		case found[1] == "SHA-1" || found[1] == "SM3":
			leftOut = append(leftOut, name)
		default:
			if err := addAlternatives(j, name, algorithmName(found[1]), lists[name]); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	if len(j.result.Values) == 0 {
		return errors.New("has no SHA-384 or SHA-256 digest; run cryptpilot-fde show-reference-value with --hash-algo sha384")
	}
	if len(leftOut) > 0 {
		j.warn("left out %s, since a release carries only SHA-256 and SHA-384", strings.Join(leftOut, ", "))
	}
	j.step("imported", nil, "copied from JSON; no disk was measured")
	return nil
}

// addAlternatives adds each distinct digest. cryptpilot lists one for each GRUB folder and each spelling of a command line.
func addAlternatives(j *job, name, algorithm string, texts []string) error {
	seen := map[string]bool{}
	for _, text := range texts {
		digest, err := parseDigest(algorithm, text)
		if err != nil {
			return err
		}
		if seen[string(digest)] {
			continue
		}
		seen[string(digest)] = true
		label := name
		if len(seen) > 1 {
			label += "/" + strconv.Itoa(len(seen))
		}
		j.add(label, algorithm, digest, nil).reference = name
	}
	return nil
}
