// Package output prints for people and for programs. All output goes through
// a [Terminal], which keeps untrusted names from forging a line.
package output

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/term"

	"github.com/rvctl/rvctl/internal/cli/progress"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
)

// A Terminal is the streams of a command, and the flags that say what goes to them.
type Terminal struct {
	Stdout, Stderr io.Writer
	JSON, Quiet    bool

	wroteResult bool
	WriteErr    error // the first failure to write to stdout
}

// Write puts bytes on stdout as they are.
func (t *Terminal) Write(data []byte) {
	t.wroteResult = true
	if _, err := t.Stdout.Write(data); t.WriteErr == nil {
		t.WriteErr = err
	}
}

// Line prints one line of the result, folded if a terminal is too narrow for it.
func (t *Terminal) Line(format string, args ...any) {
	t.Write([]byte(Fold(t.Stdout, printable.Line(fmt.Sprintf(format, args...))) + "\n"))
}

// Verdict prints a line that starts with a word in colour.
func (t *Terminal) Verdict(colour, word, rest string) {
	line := Fold(t.Stdout, word+" "+printable.Line(rest))
	t.Write([]byte(strings.Replace(line, word, Paint(t.Stdout, colour, word), 1) + "\n"))
}

// The colours, as ANSI codes.
const (
	Red    = "31"
	Green  = "32"
	Yellow = "33"
)

// Paint colours text on a terminal only, and not if $NO_COLOR is set.
func Paint(w io.Writer, colour, text string) string {
	if !IsTerminal(w) || os.Getenv("NO_COLOR") != "" || os.Getenv("TERM") == "dumb" {
		return text
	}
	return "\x1b[1;" + colour + "m" + text + "\x1b[0m"
}

// IsTerminal reports whether a person may be watching w.
func IsTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// PrintJSON prints the result for --json. Nil lists come out as [].
func (t *Terminal) PrintJSON(v any) error {
	data, err := json.Marshal(v, json.Deterministic(true), jsontext.WithIndent("  "), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	t.Write(append(printable.JSON(data), '\n'))
	return nil
}

// PrintJSONLine prints one of the results of a command that keeps running. v must have no value that JSON lacks.
func (t *Terminal) PrintJSONLine(v any) {
	line, _ := json.Marshal(v, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	t.Write(append(printable.JSON(line), '\n'))
}

// Hint tells of progress or the next step, unless --quiet is set.
func (t *Terminal) Hint(format string, args ...any) {
	if !t.Quiet {
		t.Say("", fmt.Sprintf(format, args...))
	}
}

// Progress starts a bar for long work. Under --quiet, update is nil.
func (t *Terminal) Progress(label string) (update func(done, total int64), finish func()) {
	if t.Quiet {
		return nil, func() {}
	}
	bar := progress.New(t.Stderr, label)
	return bar.Update, bar.Finish
}

// Warn tells of something that may make the result wrong, even under --quiet.
func (t *Terminal) Warn(format string, args ...any) {
	t.Say(Paint(t.Stderr, Yellow, "warning:")+" ", fmt.Sprintf(format, args...))
}

// Say prints a message on stderr, even under --quiet.
func (t *Terminal) Say(prefix, message string) {
	_, _ = fmt.Fprintln(t.Stderr, prefix+printable.Message(message))
}

// A Failure is an error in --json output.
type Failure struct {
	Status  int    `json:"status"`
	Reason  string `json:"reason,omitempty"`
	Message string `json:"message"`
}

// FailureOf returns nil for nil.
func FailureOf(err error) *Failure {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, context.Canceled):
		return &Failure{fault.Status(err), fault.Reason(err), "interrupted"}
	}
	return &Failure{fault.Status(err), fault.Reason(err), err.Error()}
}

// SayError puts an error on stderr.
func (t *Terminal) SayError(err error) {
	if f := FailureOf(err); f.Reason != "" {
		t.Say(Paint(t.Stderr, Red, "rvctl: refused ("+f.Reason+"):")+" ", f.Message)
	} else {
		t.Say(Paint(t.Stderr, Red, "rvctl:")+" ", f.Message)
	}
}

// PrintError reports why a command failed. With --json, a command that printed
// no result of its own prints the error as its result.
func (t *Terminal) PrintError(err error) {
	if t.SayError(err); t.JSON && !t.wroteResult {
		_ = t.PrintJSON(map[string]*Failure{"error": FailureOf(err)})
	}
}
