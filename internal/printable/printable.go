// Package printable makes untrusted text safe to show on a terminal.
package printable

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Line escapes whatever could end a line, move the cursor or reorder text, so
// that a name cannot forge output.
func Line(s string) string {
	var out strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			out.WriteString(s[:size])
		} else {
			quoted := strconv.QuoteToASCII(s[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[size:]
	}
	return out.String()
}

// maxLineSize bounds a line of a message, which may quote input of any size.
const maxLineSize = 4096

// Message is [Line] for text of several lines. It indents every line but the
// first, so that none can pass for the start of another message, and drops the
// middle of a line that is too long to read.
func Message(s string) string {
	lines := strings.Split(strings.TrimRight(s, "\n"), "\n")
	for i, line := range lines {
		if len(line) > maxLineSize {
			line = strings.ToValidUTF8(line[:maxLineSize/2]+"…"+line[len(line)-maxLineSize/2:], "")
		}
		lines[i] = Line(line)
	}
	return strings.Join(lines, "\n  ")
}

// JSON escapes what JSON allows in a string but a terminal acts on, such as C1
// controls and bidirectional overrides. The document's meaning stays the same.
func JSON(document []byte) []byte {
	out := make([]byte, 0, len(document))
	for _, r := range string(document) {
		if r < ' ' || unicode.IsGraphic(r) { // a bare C0 control is white space between values
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// Error returns err with its text on one [Line], for a library's error that quotes a server.
func Error(err error) error { return oneLine{err} }

type oneLine struct{ cause error }

func (e oneLine) Error() string { return Line(e.cause.Error()) }
func (e oneLine) Unwrap() error { return e.cause }
