// Package progress shows how far long work has come, with its rate and the time left.
// It draws on a terminal only, and only once the work has lasted long enough to wonder about.
//
//	bar := progress.New(os.Stderr, "model")
//	err := work(bar.Update)
//	bar.Finish()
package progress

import (
	"io"
	"os"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

const (
	quietStart     = 500 * time.Millisecond
	redrawInterval = 100 * time.Millisecond
	maxLabelRunes  = 20 // leaves room for the figures in 80 columns
	barColumns     = 20 // short of the full width, so that an echoed ^C does not wrap the line
	eraseLine      = "\r\x1b[2K"
)

// A Bar is one line of progress. It is safe for concurrent use.
type Bar struct {
	terminal io.Writer // nil if nothing is to be drawn
	label    string
	showAt   time.Time

	mu    sync.Mutex
	line  *progressbar.ProgressBar
	done  int64
	total int64
	drawn bool
}

// New returns a bar on w, which stays silent unless w is a terminal.
func New(w io.Writer, label string) *Bar {
	f, ok := w.(*os.File)
	if !ok || !term.IsTerminal(int(f.Fd())) || os.Getenv("TERM") == "dumb" {
		return &Bar{}
	}
	return &Bar{terminal: f, label: tidy(label), showAt: time.Now().Add(quietStart)}
}

// Update reports that done of total bytes are behind us. The total may be revised.
// A step back starts the bar afresh, so one bar serves several inputs in turn.
func (b *Bar) Update(done, total int64) {
	if b.terminal == nil || total <= 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.line == nil || done < b.done || b.done >= b.total {
		b.line = b.newLine(total)
	}
	b.done, b.total = done, total
	if time.Now().Before(b.showAt) {
		return
	}
	b.drawn = true
	if b.line.GetMax64() != total {
		b.line.ChangeMax64(total)
	}
	_ = b.line.Set64(min(done, total)) // a terminal that went away is no reason to stop the work
}

// Finish erases the bar. Call it before printing anything else, whether or not the work succeeded.
func (b *Bar) Finish() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.drawn {
		_, _ = io.WriteString(b.terminal, eraseLine)
	}
	b.line, b.drawn = nil, false
}

func (b *Bar) newLine(total int64) *progressbar.ProgressBar {
	line := progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(b.terminal),
		progressbar.OptionSetDescription(b.label),
		progressbar.OptionShowBytes(true),
		progressbar.OptionShowCount(),
		progressbar.OptionUseIECUnits(true),
		progressbar.OptionSetPredictTime(true),
		progressbar.OptionSetWidth(barColumns),
		progressbar.OptionThrottle(redrawInterval),
		progressbar.OptionUseANSICodes(true),
		progressbar.OptionClearOnFinish(),
	)
	line.StartWithoutRender() // the rate counts from now, not from the first drawing
	return line
}

// tidy keeps the end of a label, where paths differ, and drops what a terminal would act on.
func tidy(label string) string {
	runes := []rune(strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, label))
	if len(runes) > maxLabelRunes {
		return "…" + string(runes[len(runes)-maxLabelRunes+1:])
	}
	return string(runes)
}
