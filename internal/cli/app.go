package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/term"

	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/cli/progress"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/printable"
)

// app holds the streams and the flags that every command shares. All output
// goes through its methods, which keep untrusted names from forging a line.
type app struct {
	program        string // how to run rvctl again, for hints
	stdin          io.Reader
	stdout, stderr io.Writer

	homeFlag    string
	json, quiet bool

	wroteResult bool
	writeErr    error // the first failure to write to stdout
}

func (a *app) home() (home.Dir, error) { return home.Find(a.homeFlag) }

// write puts bytes on stdout as they are.
func (a *app) write(data []byte) {
	a.wroteResult = true
	if _, err := a.stdout.Write(data); a.writeErr == nil {
		a.writeErr = err
	}
}

// line prints one line of the result.
func (a *app) line(format string, args ...any) {
	a.write([]byte(printable.Line(fmt.Sprintf(format, args...)) + "\n"))
}

// verdict prints a line that starts with a word in colour.
func (a *app) verdict(colour, word, rest string) {
	a.write([]byte(paint(a.stdout, colour, word) + " " + printable.Line(rest) + "\n"))
}

const red, green, yellow = "31", "32", "33"

// paint colours text on a terminal only, and not if $NO_COLOR is set.
func paint(w io.Writer, colour, text string) string {
	if !isTerminal(w) || os.Getenv("NO_COLOR") != "" || os.Getenv("TERM") == "dumb" {
		return text
	}
	return "\x1b[1;" + colour + "m" + text + "\x1b[0m"
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// printJSON prints the result for --json. Nil lists come out as [].
func (a *app) printJSON(v any) error {
	data, err := json.Marshal(v, json.Deterministic(true), jsontext.WithIndent("  "), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	a.write(append(printable.JSON(data), '\n'))
	return nil
}

// hint tells of progress or the next step, unless --quiet is set.
func (a *app) hint(format string, args ...any) {
	if !a.quiet {
		a.say("", fmt.Sprintf(format, args...))
	}
}

// progress starts a bar for long work. Under --quiet, update is nil.
func (a *app) progress(label string) (update func(done, total int64), finish func()) {
	if a.quiet {
		return nil, func() {}
	}
	bar := progress.New(a.stderr, label)
	return bar.Update, bar.Finish
}

// warn tells of something that may make the result wrong, even under --quiet.
func (a *app) warn(format string, args ...any) {
	a.say(paint(a.stderr, yellow, "warning:")+" ", fmt.Sprintf(format, args...))
}

func (a *app) say(prefix, message string) {
	_, _ = fmt.Fprintln(a.stderr, prefix+printable.Message(message))
}

// printError reports why a command failed. With --json, a command that printed
// no result of its own prints the error as its result.
func (a *app) printError(err error) {
	message := err.Error()
	if errors.Is(err, context.Canceled) {
		message = "interrupted"
	}
	reason := fault.Reason(err)
	if reason != "" {
		a.say(paint(a.stderr, red, "rvctl: refused ("+reason+"):")+" ", message)
	} else {
		a.say(paint(a.stderr, red, "rvctl:")+" ", message)
	}
	if a.json && !a.wroteResult {
		type failure struct {
			Status  int    `json:"status"`
			Reason  string `json:"reason,omitempty"`
			Message string `json:"message"`
		}
		_ = a.printJSON(map[string]failure{"error": {fault.Status(err), reason, message}})
	}
}
