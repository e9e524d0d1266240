package output

import (
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"

	"github.com/rivo/uniseg"
	"golang.org/x/term"
)

const (
	usualColumns  = 80 // of a terminal that does not tell its size
	fewestColumns = 40
	outdent       = 4 // of a word that is too wide for its column
)

// Columns returns the width of the terminal that w is, or 0 if it is none. $COLUMNS overrides the width.
func Columns(w io.Writer) int {
	if !IsTerminal(w) {
		return 0
	}
	columns, _ := strconv.Atoi(os.Getenv("COLUMNS"))
	if columns <= 0 {
		columns, _, _ = term.GetSize(int(w.(*os.File).Fd()))
	}
	if columns <= 0 {
		return usualColumns
	}
	return max(columns, fewestColumns)
}

// labelled matches the indent of a line, and a label that two spaces set off.
var labelled = regexp.MustCompile(`^( *)(.*?\S  +)?`)

// Fold breaks a line that is too long for the terminal w. The rest hangs below its start, or beside its label.
func Fold(w io.Writer, line string) string {
	columns := Columns(w)
	if columns == 0 {
		return line
	}
	start := labelled.FindStringSubmatch(line)
	indent := uniseg.StringWidth(start[0])
	if start[2] == "" || indent > columns/2 {
		indent = len(start[1]) + 2
	}
	return start[1] + fold(line[len(start[1]):], len(start[1]), indent, columns)
}

var spacedWord = regexp.MustCompile(`( *)([^ ]+)`)

// fold breaks text that starts at a column, at its spaces. A word that is too wide for the
// indent moves left, and one that is too wide for that breaks after slashes. A digest has
// none, so it stays in one piece that can be copied, even where the terminal must wrap it.
func fold(text string, column, indent, columns int) string {
	var out strings.Builder
	for _, match := range spacedWord.FindAllStringSubmatch(text, -1) {
		space, pieces := match[1], match[2:]
		if outdent+uniseg.StringWidth(match[2]) > columns {
			pieces = strings.SplitAfter(match[2], "/")
		}
		for _, piece := range pieces {
			width, start := uniseg.StringWidth(piece), indent
			if start+width > columns {
				start = min(indent, outdent)
			}
			if column+len(space)+width > columns && column > start {
				column, space = start, ""
				out.WriteString("\n" + strings.Repeat(" ", start))
			}
			out.WriteString(space + piece)
			column, space = column+len(space)+width, ""
		}
	}
	return out.String()
}

// screenLines is lines for a terminal, at whose edge each cell folds.
func (g *grid) screenLines() []string {
	lines := make([]string, len(g.rows))
	for r, row := range g.rows {
		var done, line string
		start := 0
		for i, cell := range row {
			if used := uniseg.StringWidth(line); cell != "" {
				if used > 0 && used+cellGap > start {
					done, line, used = done+line+"\n", "", 0
				}
				folded := fold(cell, start, max(start, cellGap), g.columns) // at the margin, a cell's rest could pass for a row
				if strings.HasPrefix(folded, "\n") && used == 0 {
					folded = folded[1:]
				} else if !strings.HasPrefix(folded, "\n") {
					line += strings.Repeat(" ", start-used)
				}
				line += folded
				last := strings.LastIndex(line, "\n") + 1
				done, line = done+line[:last], line[last:]
			}
			start += g.widths[i] + cellGap
		}
		lines[r] = done + line + "\n"
	}
	return lines
}
