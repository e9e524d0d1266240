package cli

import (
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
)

const (
	tableWidth     = 100
	narrowestCell  = 12
	cellGap        = 2
	shortDigestLen = 10
)

// table prints rows in aligned columns.
func (a *app) table(rows [][]string) { a.write([]byte(strings.Join(aligned(rows), ""))) }

// aligned returns a line for each row.
func aligned(rows [][]string) (lines []string) {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, cellGap, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = printable.Line(cell)
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	_ = w.Flush() // a strings.Builder cannot fail
	for line := range strings.Lines(text.String()) {
		lines = append(lines, strings.TrimRight(line, " \n")+"\n")
	}
	return lines
}

// digestTable is table for rows that end in a digest, which must stay whole. If
// they do not fit the line, each digest goes below its row.
func (a *app) digestTable(rows [][]string) {
	lines := aligned(rows)
	if slices.ContainsFunc(lines, func(line string) bool { return utf8.RuneCountInString(line) > tableWidth+1 }) {
		starts := make([][]string, len(rows))
		for i, row := range rows {
			starts[i] = row[:len(row)-1]
		}
		lines = aligned(starts)
		for i, row := range rows {
			if digest := row[len(row)-1]; digest != "" {
				lines[i] += "  " + printable.Line(digest) + "\n"
			}
		}
	}
	a.write([]byte(strings.Join(lines, "")))
}

// fitTable is table, after it has cut the given columns, widest first, to fit the line.
func (a *app) fitTable(rows [][]string, elastic ...int) {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i := range row {
			row[i] = printable.Line(row[i])
			widths[i] = max(widths[i], utf8.RuneCountInString(row[i]))
		}
	}
	excess := -tableWidth - cellGap
	for _, width := range widths {
		excess += width + cellGap
	}
	for ; excess > 0; excess-- {
		widest := slices.MaxFunc(elastic, func(i, j int) int { return widths[i] - widths[j] })
		if widths[widest] <= narrowestCell {
			break
		}
		widths[widest]--
	}
	for _, row := range rows {
		for _, i := range elastic {
			row[i] = cut(row[i], widths[i])
		}
	}
	a.table(rows)
}

// cut keeps the end of the text too, where versions and log indexes stand.
func cut(text string, width int) string {
	runes := []rune(text)
	if len(runes) <= width {
		return text
	}
	tail := min(8, width/2)
	return string(runes[:width-tail-1]) + "…" + string(runes[len(runes)-tail:])
}

// shortValue returns the start of a digest, or any other value whole.
func shortValue(v manifest.Value) string {
	if text := v.String(); v.Algorithm != "" && len(text) > shortDigestLen {
		return text[:shortDigestLen] + "…"
	}
	return v.String()
}

// shellWord quotes text for a command that the user is invited to paste.
func shellWord(text string) string {
	if text != "" && strings.Trim(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-/:@=") == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
