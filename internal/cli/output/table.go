package output

import (
	"cmp"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/rivo/uniseg"

	"github.com/rvctl/rvctl/internal/printable"
)

const (
	pipeColumns   = 100 // where the output is no terminal
	narrowestCell = 12
	narrowestCut  = 9  // on a terminal, to keep a row on one line
	narrowestText = 24 // of a last column that folds alone
	cellGap       = 2
)

// Table prints rows in aligned columns, and cuts nothing. On a terminal it folds what is too wide.
func (t *Terminal) Table(rows [][]string) {
	g := t.newGrid(rows)
	if g.onScreen {
		g.fold()
	}
	t.writeLines(g.lines())
}

// Fits reports whether FitTable would give each row one line.
func (t *Terminal) Fits(rows [][]string, elastic ...int) bool {
	g := t.newGrid(rows)
	g.narrow(elastic, narrowestCell)
	return g.excess() <= 0
}

func (t *Terminal) writeLines(lines []string) { t.Write([]byte(strings.Join(lines, ""))) }

// FitTable is Table within the line. It cuts the elastic columns, and if that is
// not enough it folds the others.
func (t *Terminal) FitTable(rows [][]string, elastic ...int) {
	g := t.newGrid(rows)
	g.narrow(elastic, narrowestCell)
	if g.onScreen {
		g.narrow(elastic, narrowestCut)
	}
	for _, row := range g.rows {
		for _, i := range elastic {
			row[i] = cut(row[i], g.widths[i])
		}
	}
	g.fold()
	t.writeLines(g.lines())
}

// DigestTable is Table for rows that end in a digest, which must stay whole. If
// they do not fit the line, each digest goes below its row.
func (t *Terminal) DigestTable(rows [][]string) {
	if whole := t.newGrid(rows); whole.excess() <= 0 {
		t.writeLines(whole.lines())
		return
	}
	starts := make([][]string, len(rows))
	for i, row := range rows {
		starts[i] = row[:len(row)-1]
	}
	g := t.newGrid(starts)
	g.fold()
	lines := g.lines()
	for i, row := range rows {
		if digest := row[len(row)-1]; digest != "" {
			lines[i] += Fold(t.Stdout, "  "+printable.Line(digest)) + "\n"
		}
	}
	t.writeLines(lines)
}

// A grid is rows of printable cells, and the width of each column on a terminal.
// text/tabwriter cannot fold a row, and counts a Chinese character as one column.
type grid struct {
	rows     [][]string
	widths   []int
	columns  int // of the line
	onScreen bool
}

func (t *Terminal) newGrid(rows [][]string) *grid {
	columns := Columns(t.Stdout)
	g := &grid{rows: make([][]string, len(rows)), columns: cmp.Or(columns, pipeColumns), onScreen: columns > 0}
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
	excess := -g.columns - cellGap
	for _, width := range g.widths {
		excess += width + cellGap
	}
	return excess
}

// narrow takes from the given columns, widest first, until the rows fit.
func (g *grid) narrow(columns []int, least int) {
	for excess := g.excess(); excess > 0 && len(columns) > 0; excess-- {
		widest := slices.MaxFunc(columns, func(i, j int) int { return g.widths[i] - g.widths[j] })
		if g.widths[widest] <= least {
			return
		}
		g.widths[widest]--
	}
}

// fold narrows any column, and leaves its cells whole. Only on a terminal can the last one fold.
func (g *grid) fold() {
	if last := len(g.widths) - 1; g.onScreen && last > 0 && g.widths[last]-g.excess() < narrowestText {
		// One cell that takes a line of its own is easier to read than several.
		g.narrow([]int{slices.Index(g.widths, slices.Max(g.widths[:last]))}, narrowestCell)
	} else if g.onScreen && last > 0 {
		return // the last column folds at the edge
	}
	var columns []int
	for i := range g.widths {
		if g.onScreen || i < len(g.widths)-1 {
			columns = append(columns, i)
		}
	}
	g.narrow(columns, narrowestCell)
}

// lines returns the text of each row, which goes on below a cell that is wider than its column.
func (g *grid) lines() []string {
	if g.onScreen {
		return g.screenLines()
	}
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

// Wrap breaks text that starts at a column into lines that fit w, and indents the later ones.
func Wrap(w io.Writer, text string, column, indent int) string {
	if columns := Columns(w); columns > 0 {
		return fold(strings.Join(strings.Fields(text), " "), column, indent, columns)
	}
	var out strings.Builder
	for i, word := range strings.Fields(text) {
		length := utf8.RuneCountInString(word)
		if i > 0 && column+1+length > pipeColumns {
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
