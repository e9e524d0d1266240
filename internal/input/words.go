package input

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/agnivade/levenshtein"
)

// Unknown returns an error such as `unknown key "pth"; did you mean "path"?`.
// Where nothing in known is near, the error lists all of it.
func Unknown(what, word string, known []string) error {
	if near := Nearest(word, known); near != "" {
		return fmt.Errorf("unknown %s %q; did you mean %q?", what, word, near)
	}
	return fmt.Errorf("unknown %s %q; use one of: %s", what, word, strings.Join(known, ", "))
}

// Nearest returns the item of known that word is most likely a slip for, or "".
func Nearest(word string, known []string) string {
	const longestSlip = 200
	if len(word) > longestSlip {
		return ""
	}
	best, bestDistance := "", max(2, len(word)/3)+1
	for _, candidate := range known {
		distance := levenshtein.ComputeDistance(strings.ToLower(word), strings.ToLower(candidate))
		if distance < bestDistance {
			best, bestDistance = candidate, distance
		}
	}
	return best
}

// WithoutSpace undoes the wrapping and indenting of hex or base64.
func WithoutSpace(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsSpace(r) {
			return -1
		}
		return r
	}, s)
}

var digestPrefix = regexp.MustCompile(`^(sha-?\d+:)?(0x)?`)

// Hex reads a digest or salt in either case, with or without a prefix such as
// "0x" or "sha256:". The caller checks the length.
func Hex(s string) ([]byte, error) {
	digits := digestPrefix.ReplaceAllString(strings.ToLower(strings.TrimSpace(s)), "")
	data, err := hex.DecodeString(digits)
	if err != nil {
		return nil, fmt.Errorf("%q is not an even number of hex digits", s)
	}
	return data, nil
}

var (
	timeLayouts = []string{
		"2006-1-2T15:04:05Z07:00", "2006-1-2T15:04:05Z0700", "2006-1-2T15:04:05", "2006-1-2T15:04Z07:00", "2006-1-2T15:04",
		"2006-1-2 15:04:05Z07:00", "2006-1-2 15:04:05 Z07:00", "2006-1-2 15:04:05 Z0700", "2006-1-2 15:04:05", "2006-1-2 15:04",
		"2006-1-2", "2006/1/2", "2006.1.2", "20060102", "20060102T150405Z",
		"2 Jan 2006", "2 January 2006", "2-Jan-2006", "Jan 2, 2006", "January 2, 2006", "Jan 2 2006", "January 2 2006",
		time.RFC1123Z,
	}
	dayOrMonthFirst = regexp.MustCompile(`^\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b`)
)

// Time reads the common spellings of a date or a time. Without a zone it means
// UTC, and a date alone means the start of that day.
func Time(s string) (time.Time, error) {
	text := strings.TrimSuffix(strings.ToUpper(strings.TrimSpace(s)), " UTC")
	for _, layout := range timeLayouts {
		t, err := time.Parse(layout, text)
		if err == nil && t.Year() < 1970 { // the zero time would read as "not given"
			return time.Time{}, fmt.Errorf("the date %q is before 1970", s)
		} else if err == nil {
			return t.UTC(), nil
		}
	}
	if dayOrMonthFirst.MatchString(text) {
		return time.Time{}, fmt.Errorf("the date %q is ambiguous: the day or the month may come first; write it as YYYY-MM-DD", s)
	}
	return time.Time{}, fmt.Errorf("%q is not a date; write YYYY-MM-DD or YYYY-MM-DDThh:mm:ssZ", s)
}

// Duration reads a length of time such as 90s, 12h, 30d or 2w.
func Duration(s string) (time.Duration, error) {
	const day = 24 * time.Hour
	for suffix, unit := range map[string]time.Duration{"d": day, "w": 7 * day} {
		if number, ok := strings.CutSuffix(s, suffix); ok {
			if n, err := strconv.ParseUint(number, 10, 32); err == nil && n <= uint64(math.MaxInt64/unit) {
				return time.Duration(n) * unit, nil
			}
		}
	}
	d, err := time.ParseDuration(s)
	if err != nil || d < 0 {
		return 0, fmt.Errorf("%q is not a length of time; write it like 90s, 12h, 30d or 2w", s)
	}
	return d, nil
}

// Base64 decodes text in either alphabet, padded or not, and returns nil if it is neither.
func Base64(text string) []byte {
	for _, encoding := range []*base64.Encoding{base64.StdEncoding, base64.RawStdEncoding, base64.URLEncoding, base64.RawURLEncoding} {
		if data, err := encoding.DecodeString(text); err == nil {
			return data
		}
	}
	return nil
}

var shellWord = regexp.MustCompile(`^~|://~|\$\{|(^|/)\$[A-Za-z_]`)

// CheckLiteral refuses a path or URL in a file that is written for a shell to expand.
func CheckLiteral(location string) error {
	if shellWord.MatchString(location) {
		return errors.New("holds a variable or ~, and rvctl expands neither; write it out, or give it on the command line")
	}
	return nil
}

// OnlyComments reports whether YAML has nothing but comments and blank lines.
func OnlyComments(text []byte) bool {
	for line := range strings.Lines(string(text)) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			return false
		}
	}
	return true
}
