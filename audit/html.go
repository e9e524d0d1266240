package audit

import (
	_ "embed"
	"encoding/hex"
	"html/template"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

//go:embed report.html
var pageSource string

var page = sync.OnceValue(func() *template.Template {
	return template.Must(template.New("report").Funcs(template.FuncMap{
		"time":  printable.Time,
		"hex":   hex.EncodeToString,
		"class": func(s Status) string { return strings.ToLower(string(s)) },
		// The template escapes markup, but not the characters that reorder or hide text.
		"text": printable.Message,
	}).Parse(pageSource))
})

// passMeans says, for each audit, what a reader may conclude from its passing.
var passMeans = map[string]string{
	"release":  "a signer whom the trust policy accepts signed the payload below, and the live log still holds that signature, in a history that agrees with all that this auditor has seen of it. It does not mean that the software is safe.",
	"store":    "each live value in the store is in a payload that an accepted signer signed, and the live logs still hold those signatures, in histories that agree with all that this auditor has seen of them. It does not mean that the software is safe.",
	"pack":     "each packed bundle is signed by an accepted signer and is still in its live log, and the pack ties earlier checkpoints to the latest. It does not mean that the software is safe.",
	"log":      "each log below signed its latest checkpoint, and has only added entries since this auditor last saw it. It says nothing of what the entries are.",
	"signer":   "every log that the signers below may use was read up to its checkpoint, from its first entry or the start index stated above, and each entry that they made there signs something that the auditor was given as known. It does not show that a key is safe, only that no unknown use of it was logged.",
	"evidence": "the evidence holds: the log did misbehave.",
}

// audited is what a verified payload says, and who signed it.
type audited struct {
	Release manifest.Release
	// Expires is empty for a payload that cannot expire.
	Expires string
	Signers []string
	Values  []manifest.Value
}

func contentsOf(v verdict) *audited {
	c := &audited{Release: v.verified.Release(), Values: v.Stored}
	if len(c.Values) == 0 {
		c.Values = v.verified.Values()
	}
	switch {
	case v.verified.Index() != nil:
		c.Expires = printable.Time(v.verified.Index().Expires)
	case !c.Release.Expires.IsZero():
		c.Expires = printable.Time(c.Release.Expires)
	case v.verified.Revocation() == nil:
		c.Expires = "No expiry is signed"
	}
	for _, voucher := range v.verified.Vouchers() {
		for _, signer := range voucher.Signers {
			c.Signers = append(c.Signers, wholeName(signer.Signer, voucher.Publisher))
		}
	}
	return c
}

// wholeName does not shorten a fingerprint, so that an assessor can compare it.
func wholeName(s verify.Signer, of *verify.Publisher) string {
	name := "key " + s.Key
	if s.Key == "" {
		name = s.Subject + ", issued by " + s.Issuer
	}
	if of.Name() != "" {
		name += " (" + of.Name() + ")"
	}
	return name
}

// WriteHTML writes the report as one page that has no script and loads nothing.
func (r *Report) WriteHTML(w io.Writer) error {
	type section struct {
		Subject
		Contents *audited
	}
	view := struct {
		*Report
		PassMeans   string
		Watched     []string
		Sections    []section
		Tally       map[string]int
		Omits       map[string]bool
		Unwitnessed bool
	}{Report: r, PassMeans: passMeans[r.Audit], Watched: r.watched, Tally: map[string]int{}, Omits: map[string]bool{}}
	for _, subject := range r.Subjects {
		view.Sections = append(view.Sections, section{subject, subject.contents})
		for _, step := range subject.Steps {
			view.Tally[string(step.Status)]++
		}
	}
	for _, what := range r.Unchecked {
		view.Omits[what] = true
	}
	view.Unwitnessed = slices.ContainsFunc(r.Trees, func(t Tree) bool { return t.Witnessed.IsZero() })
	return page().Execute(w, view)
}
