package appraisecmd

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/printable"
)

// maxListed bounds the values, and the sources, shown for one name. --json has them all.
const maxListed = 8

func (a *app) printExplanations(results []*appraise.Result) {
	for i, name := range submoduleNames(results) {
		result := results[i]
		a.sayFolded("", fmt.Sprintf("%s is %s: %s", name, result.Status, describeVector(result.Vector)))
		if len(result.Checks) > 0 {
			a.Say("", output.Wrap(a.Stderr, "evidence checked: "+strings.Join(result.Checks, ", "), 2, 0))
		}
		x := result.Explanation
		for _, finding := range x.References {
			a.sayFolded("\n", a.describeFinding(finding))
		}
		if len(x.References) == 0 {
			a.Say("\n", "the policy read no reference value by name")
		}
		for _, claim := range x.AbsentClaims {
			a.sayFolded("\n", strings.TrimSuffix("the claim "+claim.Path+" does not exist; "+claim.Hint, "; "))
		}
		a.Say("", "")
	}
}

// sayFolded is Say within the width of a terminal.
func (a *app) sayFolded(prefix, message string) {
	lines := strings.Split(printable.Message(message), "\n")
	for i, line := range lines {
		lines[i] = output.Fold(a.Stderr, line)
	}
	a.Say(prefix+strings.Join(lines, "\n"), "")
}

func (a *app) describeFinding(f appraise.Finding) string {
	lines := []string{f.Name + ": " + f.Outcome}
	add := func(label string, texts ...string) {
		for _, text := range shortened(texts) {
			lines = append(lines, fmt.Sprintf("%-8s  %s", label, text))
			label = ""
		}
	}
	if f.Path != "" {
		add("claim", f.Path)
	}
	if f.Claimed != nil {
		add("claimed", claims.Text(f.Claimed))
	}
	var expected, sources []string
	if f.Expected != nil {
		for _, item := range claims.List(f.Expected) {
			expected = append(expected, claims.Text(item))
		}
	}
	if least, ok := leastLevel(expected); ok {
		expected = []string{least + " or higher"}
	} else if i := slices.Index(expected, claims.Text(f.Claimed)); i > 0 {
		expected[0], expected[i] = expected[i], expected[0] // so that it is not cut off
	}
	for _, source := range f.Sources {
		sources = append(sources, describeSource(source))
	}
	add("expected", expected...)
	add("from", a.folded(slices.Compact(sources))...)
	add("note", a.folded(f.Hints)...)
	return strings.Join(lines, "\n")
}

// leastLevel finds a list of every patch level from one up, as a policy gets {min: N}.
func leastLevel(items []string) (least string, ok bool) {
	if len(items) <= maxListed {
		return "", false
	}
	for i, item := range items {
		if strings.Trim(item, `"`) != strconv.Itoa(math.MaxUint8+1-len(items)+i) {
			return "", false
		}
	}
	return items[0], true
}

// folded breaks sentences to fit beside a finding's labels. Claims and values stay whole.
func (a *app) folded(texts []string) (out []string) {
	const column = 12 // of which printable.Message adds 2
	for _, text := range texts {
		out = append(out, strings.ReplaceAll(output.Wrap(a.Stderr, printable.Line(text), column, column), "\n  ", "\n"))
	}
	return out
}

func describeSource(v appraise.Value) string {
	parts := []string{"no release"}
	if v.Release != "" {
		parts[0] = "release " + v.Release + " " + v.Version
	}
	for _, fact := range [][2]string{{"publisher", v.Publisher}, {"signer", v.Signer}, {"log entry", v.LogEntry}} {
		if fact[1] != "" {
			parts = append(parts, fact[0]+" "+fact[1])
		}
	}
	if v.Insecure {
		parts = append(parts, "insecure")
	}
	if v.Withdrawn == "expired" && !v.Expires.IsZero() {
		parts = append(parts, "expired at "+printable.Time(v.Expires))
	} else if v.Withdrawn != "" {
		parts = append(parts, v.Withdrawn)
	}
	return strings.Join(parts, ", ")
}

func shortened(list []string) []string {
	if len(list) <= maxListed {
		return list
	}
	return append(slices.Clone(list[:maxListed-1]), fmt.Sprintf("and %d more", len(list)-maxListed+1))
}

func describeVector(vector map[string]int8) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(vector)) {
		if vector[name] != 0 {
			parts = append(parts, fmt.Sprintf("%s %d", name, vector[name]))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "no claim but 0")
}

func submoduleNames(results []*appraise.Result) []string {
	var names []string
	count := map[string]int{}
	for _, result := range results {
		names = append(names, result.Class+strconv.Itoa(count[result.Class]))
		count[result.Class]++
	}
	return names
}
