package input

import (
	"bytes"
	"fmt"
	"regexp"
)

var (
	// noBreakSpace finds one where YAML needs a space: in the indent, or after a key or a dash.
	noBreakSpace = regexp.MustCompile(`(?m)^[ -]*([\w.-]+:)?\x{a0}`)
	fence        = regexp.MustCompile("(?m)^```")
	jsonStart    = regexp.MustCompile(`^(\s|\x{a0}|(#|//|` + "```" + `).*\n|(?s:/\*.*?\*/))*(\{|\[\s*[\[\]{"])`)
)

const (
	hasNoBreakSpace = "has a no-break space, as pasted from a web page; type a plain one"
	hasComment      = "has a comment, which JSON does not allow; remove it"
	hasFence        = "has a Markdown fence (```); remove it, and keep only what stands between the fences"
)

// IsJSON reports whether text is meant as a JSON object, or a list of objects or strings.
// It looks past a comment or a Markdown fence, so that [JSON] gets to name them.
func IsJSON(text []byte) bool { return jsonStart.Match(text) }

// strayInJSON names what text starts with, if people often leave that in JSON.
func strayInJSON(text []byte) string {
	for _, stray := range [][2]string{
		{"```", hasFence},
		{"\u00a0", hasNoBreakSpace},
		{"#", hasComment}, {"//", hasComment}, {"/*", hasComment},
	} {
		if bytes.HasPrefix(text, []byte(stray[0])) {
			return stray[1]
		}
	}
	return ""
}

// CheckSpaces refuses YAML with a no-break space where a plain one belongs. The
// parser would take it for part of a key, and may not fail at all.
func CheckSpaces(data []byte) error {
	if at := noBreakSpace.FindIndex(data); at != nil {
		return fmt.Errorf("line %d: %s", lineAt(data, at[1]), hasNoBreakSpace)
	}
	return nil
}
