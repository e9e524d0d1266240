// Package versions orders the versions of releases, in whatever style they are written.
package versions

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

// Compare orders two release versions, and returns -1, 0 or 1.
//
// Semantic versions, with or without "v", have their standard order. The same
// rules extend to any text: what follows "+" is ignored; a version that starts
// with numbers and dots is compared by those, where missing ones count as 0;
// "-" after them starts a pre-release, which comes first; and what remains is in
// natural order, where runs of digits compare as numbers. It is one total
// order, so no mix of styles can make a cycle.
func Compare(a, b string) int {
	x, y := splitVersion(a), splitVersion(b)
	if order := cmp.Or(compareNumbered(x.core, y.core), cmp.Compare(x.rank, y.rank)); order != 0 {
		return order
	}
	if x.rank == preRelease {
		return comparePreRelease(x.rest, y.rest)
	}
	return Natural(x.rest, y.rest)
}

// Key returns the same text for exactly those versions that compare equal.
func Key(version string) string {
	v := splitVersion(version)
	if v.rank == preRelease {
		return v.core + "-" + v.rest
	}
	return v.core + " " + v.rest
}

// What follows the leading numbers decides among versions that share them.
const (
	preRelease = iota // 1.0-rc1
	plain             // 1.0
	suffixed          // 1.0a
)

type version struct {
	core string // numbers and dots, without leading zeros or a final ".0"
	rank int
	rest string
}

var (
	leadingNumbers = regexp.MustCompile(`^[vV]?(\d+(?:\.\d+)*)`)
	leadingZeros   = regexp.MustCompile(`\b0+(\d)`)
	finalZeros     = regexp.MustCompile(`(\.0)+$`)
)

func splitVersion(text string) version {
	match := leadingNumbers.FindStringSubmatch(text)
	if match == nil {
		return version{rank: suffixed, rest: text}
	}
	core := finalZeros.ReplaceAllString(leadingZeros.ReplaceAllString(match[1], "$1"), "")
	rest, _, _ := strings.Cut(text[len(match[0]):], "+")
	switch {
	case rest == "":
		return version{core, plain, ""}
	case rest[0] == '-':
		return version{core, preRelease, rest[1:]}
	}
	return version{core, suffixed, rest}
}

// comparePreRelease follows rule 11.4 of Semantic Versioning 2.0.0. Package
// x/mod/semver cannot serve: it knows only versions of at most three numbers.
func comparePreRelease(a, b string) int {
	return slices.CompareFunc(strings.Split(a, "."), strings.Split(b, "."), func(x, y string) int {
		switch xNumber, yNumber := isNumber(x), isNumber(y); {
		case xNumber && yNumber:
			return Natural(x, y)
		case xNumber:
			return -1
		case yNumber:
			return 1
		}
		return strings.Compare(x, y)
	})
}

func isNumber(s string) bool { return s != "" && digitRun(s) == len(s) }

func digitRun(s string) int { return len(s) - len(strings.TrimLeft(s, "0123456789")) }

// Natural orders any text, with runs of digits as numbers. Only equal texts tie, so "a01" is not "a1".
func Natural(a, b string) int { return cmp.Or(compareNumbered(a, b), strings.Compare(a, b)) }

// compareNumbered compares bytes, except that it reads runs of digits as numbers.
func compareNumbered(a, b string) int {
	for a != "" && b != "" {
		i, j := digitRun(a), digitRun(b)
		order := cmp.Compare(a[0], b[0])
		if i > 0 && j > 0 {
			x, y := strings.TrimLeft(a[:i], "0"), strings.TrimLeft(b[:j], "0")
			order = cmp.Or(cmp.Compare(len(x), len(y)), strings.Compare(x, y))
		}
		if order != 0 {
			return order
		}
		a, b = a[max(i, 1):], b[max(j, 1):]
	}
	return cmp.Compare(len(a), len(b))
}
