package output

import (
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/rivo/uniseg"

	"github.com/rvctl/rvctl/internal/printable"
)

const (
	tableWidth    = 100
	narrowestCell = 12
	cellGap       = 2
)

// Table prints rows in aligned columns.
func (t *Terminal) Table(rows [][]string) { t.writeLines(newGrid(rows).lines()) }

func (t *Terminal) writeLines(lines []string) { t.Write([]byte(strings.Join(lines, ""))) }

// FitTable is table within the line. It cuts the elastic columns, and if that is
// not enough it folds the others.
func (t *Terminal) FitTable(rows [][]string, elastic ...int) {
	g := newGrid(rows)
	g.narrow(elastic)
	for _, row := range g.rows {
		for _, i := range elastic {
			row[i] = cut(row[i], g.widths[i])
		}
	}
	g.fold()
	t.writeLines(g.lines())
}

// DigestTable is table for rows that end in a digest, which must stay whole. If
// they do not fit the line, each digest goes below its row.
func (t *Terminal) DigestTable(rows [][]string) {
	if whole := newGrid(rows); whole.excess() <= 0 {
		t.writeLines(whole.lines())
		return
	}
	starts := make([][]string, len(rows))
	for i, row := range rows {
		starts[i] = row[:len(row)-1]
	}
	g := newGrid(starts)
	g.fold()
	lines := g.lines()
	for i, row := range rows {
		if digest := row[len(row)-1]; digest != "" {
			lines[i] += "  " + printable.Line(digest) + "\n"
		}
	}
	t.writeLines(lines)
}

// A grid is rows of printable cells, and the width of each column on a terminal.
// text/tabwriter cannot fold a row, and counts a Chinese character as one column.
type grid struct {
	rows   [][]string
	widths []int
}

func newGrid(rows [][]string) *grid {
	g := &grid{rows: make([][]string, len(rows))}
	for r, row := range rows {
		for i, cell := range row {
			if i == len(g.widths) {
				g.widths = append(g.widths, 0)
			}
			g.rows[r] = append(g.rows[r], printable.Line(cell))
			g.widths[i] = max(g.widths[i], uniseg.StringWidth(g.rows[r][i]))
		}
	}
	return g
}

func (g *grid) excess() int {
	excess := -tableWidth - cellGap
	for _, width := range g.widths {
		excess += width + cellGap
	}
	return excess
}

// narrow takes from the given columns, widest first, until the rows fit.
func (g *grid) narrow(columns []int) {
	for excess := g.excess(); excess > 0 && len(columns) > 0; excess-- {
		widest := slices.MaxFunc(columns, func(i, j int) int { return g.widths[i] - g.widths[j] })
		if g.widths[widest] <= narrowestCell {
			return
		}
		g.widths[widest]--
	}
}

// fold narrows any column but the last, and leaves its cells whole.
func (g *grid) fold() {
	var columns []int
	for i := range len(g.widths) - 1 {
		columns = append(columns, i)
	}
	g.narrow(columns)
}

// lines returns the text of each row, which goes on below a cell that is wider than its column.
func (g *grid) lines() []string {
	lines := make([]string, len(g.rows))
	for r, row := range g.rows {
		var text strings.Builder
		next := 0
		for i, cell := range row {
			next += g.widths[i] + cellGap
			if spare := g.widths[i] - uniseg.StringWidth(cell); spare >= 0 {
				text.WriteString(cell + strings.Repeat(" ", spare+cellGap))
			} else {
				text.WriteString(cell + "\n" + strings.Repeat(" ", next))
			}
		}
		lines[r] = strings.TrimRight(text.String(), " \n") + "\n"
	}
	return lines
}

// cut keeps the end of the text too, where versions and log indexes stand.
func cut(text string, width int) string {
	runes := []rune(text)
	for keep := min(width-1, len(runes)); keep >= 0 && uniseg.StringWidth(text) > width; keep-- {
		tail := min(8, (keep+1)/2)
		text = string(runes[:keep-tail]) + "…" + string(runes[len(runes)-tail:])
	}
	return text
}

// Wrap breaks text that starts at a column into lines that fit, and indents the later ones.
func Wrap(text string, column, indent int) string {
	var out strings.Builder
	for i, word := range strings.Fields(text) {
		length := utf8.RuneCountInString(word)
		if i > 0 && column+1+length > tableWidth {
			out.WriteString("\n" + strings.Repeat(" ", indent))
			column = indent
		} else if i > 0 {
			out.WriteByte(' ')
			column++
		}
		out.WriteString(word)
		column += length
	}
	return out.String()
}
