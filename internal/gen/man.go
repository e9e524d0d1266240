package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/rvctl/rvctl/internal/cli"
)

// manPage renders a page in roff. It has no date, so that packages are reproducible.
func manPage(p page) []byte {
	var b bytes.Buffer
	fmt.Fprintf(&b, ".TH %s 1 \"\" rvctl \"rvctl manual\"\n.nh\n.ad l\n", roff(strings.ToUpper(slug(p.path))))
	fmt.Fprintf(&b, ".SH NAME\n%s \\- %s\n", roff(slug(p.path)), roff(p.summary))
	fmt.Fprintf(&b, ".SH SYNOPSIS\n.B %s\n%s\n", roff(p.path), roff(strings.TrimPrefix(p.usage, p.path+" ")))
	b.WriteString(".SH DESCRIPTION\n")
	for i, paragraph := range p.paragraphs() {
		if i > 0 {
			b.WriteString(".PP\n")
		}
		if cli.IsLaidOut(paragraph) {
			fmt.Fprintf(&b, ".nf\n%s\n.fi\n", roff(paragraph))
		} else {
			fmt.Fprintf(&b, "%s\n", roff(paragraph))
		}
	}
	manList(&b, "COMMANDS", p.commands, func(path string) string { return ".BR " + roff(slug(path)) + " (1)" })
	bold := func(name string) string { return ".B " + roff(name) }
	manList(&b, "OPTIONS", p.flags, bold)
	manList(&b, "OPTIONS OF EVERY COMMAND", p.globalFlags, bold)
	if p.example != "" {
		fmt.Fprintf(&b, ".SH EXAMPLES\n.EX\n%s\n.EE\n", roff(p.example))
	}
	if p.parent != "" {
		fmt.Fprintf(&b, ".SH SEE ALSO\n.BR %s (1)\n", roff(slug(p.parent)))
	}
	return b.Bytes()
}

func manList(b *bytes.Buffer, title string, entries []entry, show func(name string) string) {
	if len(entries) > 0 {
		fmt.Fprintf(b, ".SH %s\n", title)
	}
	for _, e := range entries {
		fmt.Fprintf(b, ".TP\n%s\n%s\n", show(e.name), roff(e.text))
	}
}

// glyphs are the characters that roff would obey, or print as typographer's marks.
var glyphs = map[rune]string{'-': `\-`, '\\': `\(rs`, '\'': `\(aq`, '"': `\(dq`, '`': `\(ga`, '^': `\(ha`, '~': `\(ti`}

// roff escapes text so that it prints as typed, and can be pasted into a shell.
func roff(text string) string {
	var b strings.Builder
	previous := '\n'
	for _, r := range text {
		switch {
		case r == '.' && previous == '\n':
			b.WriteString(`\&.`)
		case glyphs[r] != "":
			b.WriteString(glyphs[r])
		case r > unicode.MaxASCII:
			fmt.Fprintf(&b, `\[u%04X]`, r)
		default:
			b.WriteRune(r)
		}
		previous = r
	}
	return b.String()
}

func compress(text []byte) ([]byte, error) {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, err := w.Write(text)
	err = errors.Join(err, w.Close())
	return b.Bytes(), err
}
