package cli

import (
	"slices"
	"strings"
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
