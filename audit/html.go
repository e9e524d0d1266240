package audit

import (
	_ "embed"
	"encoding/hex"
	"html/template"
	"io"
	"strings"
	"sync"

	"github.com/rvctl/rvctl/internal/printable"
)

//go:embed report.html
var pageSource string

var page = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("report").Funcs(template.FuncMap{
		"hex":   hex.EncodeToString,
		"class": func(s Status) string { return strings.ToLower(string(s)) },
		// The template escapes markup, but not the characters that reorder or hide text.
		"text": printable.Message,
	}).Parse(pageSource))
})

// WriteHTML writes the report as one page that has no script and loads nothing.
func (r *Report) WriteHTML(w io.Writer) error {
	tally := map[string]int{}
	for _, subject := range r.Subjects {
		for _, step := range subject.Steps {
			tally[string(step.Status)]++
		}
	}
	return page().Execute(w, struct {
		*Report
		Tally map[string]int
	}{r, tally})
}
