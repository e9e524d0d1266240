package initcmd

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/names"
)

const header = `# What "rvctl release" measures and signs for %s guests. Paths are relative to this file.
release:
  id: %s
  version: 1.0.0   # or give --artifact-version
`

const publish = `
# Flags for release, revoke, index and sign. Without them, rvctl uses the key and
# the log in its home, and pushes nothing.
publish:
  # sign-key: release.key   # from "rvctl key generate release"
  # push: oci://registry.example/reference-values
  # rekor-url: https://rekor.example
  # trusted-root: trusted_root.json
`

// blankFile is a file to fill in. Release refuses it until each required value is there.
func (g guest) blankFile(tee, id string) string {
	text := fmt.Sprintf(header, tee, quoteIfNeeded(id))
	if g.artifacts != "" {
		text += "\nartifacts:" + strings.ReplaceAll(g.artifacts, "\n", "\n  ") + "\n"
	}
	var required, optional [][2]string
	for _, n := range g.namesToType(tee) {
		switch {
		case strings.HasSuffix(n.Name, "."):
			required = append(required, [2]string{n.Name + "TYPE:", hint(n.Type) + ", for each component"})
		case isRequired(n):
			required = append(required, [2]string{n.Name + ":", hint(n.Type)})
		default:
			optional = append(optional, [2]string{"# " + n.Name + ":", hint(n.Type)})
		}
	}
	if len(required)+len(optional) == 0 {
		return text + publish
	}
	return text + "\n# Values that no file gives. \"rvctl init --evidence\" copies them from a guest that you trust.\nvalues:\n" +
		section("A guest is affirmed only if each of these has a value.", required) +
		section("rvctl checks these if they have a value. Trustee's own policies may require them.", optional) + publish
}

// filledFile admits guests that are like the one that made the evidence.
func (g guest) filledFile(tee, id, evidence string, values []value) string {
	var software, platform [][2]string
	for _, v := range values {
		line := [2]string{quoteIfNeeded(v.name) + ": " + v.claims[0]}
		if len(v.claims) > 1 {
			line[0] = quoteIfNeeded(v.name) + ": [" + strings.Join(v.claims, ", ") + "]"
		}
		if isPlatform(names.Lookup(v.name)) {
			platform = append(platform, line)
		} else {
			software = append(software, line)
		}
	}
	text := fmt.Sprintf(header, tee, quoteIfNeeded(id)) +
		"\n# These values were copied from the evidence in " + strconv.Quote(evidence) + ".\n" +
		"# Nothing was measured, so they are only as good as your trust in that guest.\nvalues:\n" +
		section("The guest's software.", software) +
		section("The platform and the guest's settings.", platform)
	if g.artifacts != "" {
		text += "\n# To measure the software from its files, use this and remove the values that it gives.\n# artifacts:" +
			strings.ReplaceAll(g.artifacts, "\n", "\n#   ") + "\n"
	}
	return text + publish
}

// section returns lines under "values", with their comments in one column.
func section(title string, lines [][2]string) string {
	if len(lines) == 0 {
		return ""
	}
	width := len(slices.MaxFunc(lines, func(a, b [2]string) int { return len(a[0]) - len(b[0]) })[0])
	text := "  # " + title + "\n"
	for _, line := range lines {
		if line[1] == "" {
			text += "  " + line[0] + "\n"
		} else {
			text += fmt.Sprintf("  %-*s   # %s\n", width, line[0], line[1])
		}
	}
	return text
}

func hint(t names.Type) string {
	switch {
	case t.Is(names.Level):
		return "a patch level, such as {min: 3}"
	case t.Is(names.Number):
		return "a number"
	case t.Is(names.Flag):
		return "true or false"
	case t.Sizes != nil:
		return fmt.Sprintf("%d hex digits", 2*t.Sizes[0])
	}
	return "a value, or a list of them"
}

var plainWord = regexp.MustCompile(`^[a-zA-Z][\w.-]*$`)

func quoteIfNeeded(text string) string {
	if plainWord.MatchString(text) && !strings.EqualFold(text, "null") {
		return text
	}
	return strconv.Quote(text)
}
