package site

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/format/versions"
	"github.com/rvctl/rvctl/manifest"
)

// A Filter says which releases to take. The empty one takes all.
type Filter []choice

// A choice is one ID[@RANGE], such as "guest-*@>=1.2,<2".
type choice struct {
	text   string
	id     *regexp.Regexp
	bounds []bound
}

type bound struct {
	// orders are the results of comparing a version with this one that meet the bound.
	orders  []int
	version string
}

var (
	boundText = regexp.MustCompile(`^(<=|>=|!=|<|>|=|)\s*([^\s,<>=!]+)\s*,?\s*`)
	orders    = map[string][]int{"": {0}, "=": {0}, "!=": {-1, 1}, "<": {-1}, "<=": {-1, 0}, ">": {1}, ">=": {0, 1}}
	// otherRange finds the ranges of package managers, which would be read as one odd version.
	otherRange = regexp.MustCompile(`^[~^]|[*|]|\.[xX]$|^-$`)
)

// ParseFilter reads choices, of which a release must fit one.
func ParseFilter(texts []string) (f Filter, err error) {
	for _, text := range texts {
		c, err := parseChoice(strings.TrimSpace(text))
		if err != nil {
			return nil, fmt.Errorf("%q %w; write ID, ID@VERSION or 'ID@>=1.2,<2'", text, err)
		}
		f = append(f, c)
	}
	return f, nil
}

func parseChoice(text string) (c choice, err error) {
	id, rest := text, ""
	if at := strings.LastIndexByte(text, '@'); at >= 0 {
		if id, rest = text[:at], strings.TrimSpace(text[at+1:]); rest == "" {
			return c, errors.New("has nothing after its @")
		}
	}
	if id == "" || strings.ContainsAny(id, "<>=") {
		return c, errors.New("does not start with an id and an @")
	}
	for rest != "" {
		match := boundText.FindStringSubmatch(rest)
		if match == nil || otherRange.MatchString(match[2]) || match[1] == "" && (len(c.bounds) > 0 || match[0] != rest) {
			return c, errors.New("has no range of versions that rvctl reads")
		}
		c.bounds, rest = append(c.bounds, bound{orders[match[1]], match[2]}), rest[len(match[0]):]
	}
	c.text = text
	c.id, err = regexp.Compile(`(?s)\A` + strings.ReplaceAll(regexp.QuoteMeta(id), `\*`, `.*`) + `\z`)
	return c, err
}

func (c choice) takes(r manifest.Release) bool {
	return c.id.MatchString(r.ID) && !slices.ContainsFunc(c.bounds, func(b bound) bool {
		return r.Version == "" || !slices.Contains(b.orders, versions.Compare(r.Version, b.version))
	})
}

func (f Filter) takes(r manifest.Release) bool {
	return len(f) == 0 || slices.ContainsFunc(f, func(c choice) bool { return c.takes(r) })
}

func (c choice) String() string { return c.text }
