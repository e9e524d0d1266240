package site

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
)

const lastAuditVersion = 1

// AuditKinds are the audits whose last result a home keeps.
var AuditKinds = []string{"log", "store", "signer"}

// A LastAudit is how the last audit of one kind and scope ended.
type LastAudit struct {
	Audit string `json:"audit"`
	// Scope is the logs that `audit log` read, or the publishers to whom `audit signer` was narrowed.
	Scope   []string     `json:"scope,omitempty"`
	Time    time.Time    `json:"time"`
	Result  audit.Status `json:"result"`
	Problem string       `json:"problem,omitempty"`
	// Unchecked is [audit.Report.Unchecked].
	Unchecked []string `json:"unchecked,omitempty"`

	path string
}

// AuditOf sums up a report. Where there is none, err says why an audit of that kind did not finish.
func AuditOf(kind string, publishers []string, r *audit.Report, err error) LastAudit {
	a := LastAudit{Audit: kind, Scope: publishers, Time: time.Now().UTC(), Result: audit.Incomplete, Problem: textOf(err)}
	if r != nil {
		a.Time, a.Result, a.Problem, a.Unchecked = r.Time, r.Result, textOf(r.Err()), r.Unchecked
		for _, tree := range r.Trees {
			if kind == "log" {
				a.Scope = append(a.Scope, tree.Origin)
			}
		}
	}
	a.Scope = slices.Compact(slices.Sorted(slices.Values(a.Scope)))
	return a
}

// covers reports whether a has looked at all that an earlier audit did.
func (a LastAudit) covers(earlier LastAudit) bool {
	if a.Audit != "log" && (len(a.Scope) == 0 || len(earlier.Scope) == 0) { // of all publishers
		return len(a.Scope) == 0
	}
	return !slices.ContainsFunc(earlier.Scope, func(one string) bool { return !slices.Contains(a.Scope, one) })
}

func (a LastAudit) name() string {
	if len(a.Scope) == 0 {
		return "audit " + a.Audit
	}
	return fmt.Sprintf("audit %s of %s", a.Audit, strings.Join(a.Scope, ", "))
}

func (a LastAudit) state() string {
	if len(a.Unchecked) == 0 {
		return string(a.Result)
	}
	return fmt.Sprintf("%s; not checked: %s", a.Result, strings.Join(a.Unchecked, ", "))
}

type lastAuditFile struct {
	Version int `json:"version"`
	LastAudit
}

// NoteAudit keeps an audit's result in a folder, in place of those that it covers. Each
// scope has its own file, so that audits which run at once lose nothing.
func NoteAudit(dir string, a LastAudit) error {
	text, err := json.Marshal(lastAuditFile{lastAuditVersion, a}, jsontext.AllowInvalidUTF8(true))
	if err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", a.Scope))
	path := filepath.Join(dir, fmt.Sprintf("last-%s-%x.json", a.Audit, sum[:6]))
	if err == nil {
		err = atomicfile.Write(path, append(text, '\n'), 0o644)
	}
	for _, earlier := range lastAudits(dir) {
		if err == nil && earlier.Audit == a.Audit && earlier.path != path && a.covers(earlier) {
			err = os.RemoveAll(earlier.path)
		}
	}
	return err
}

// lastAudits counts a file that cannot be read as an audit that did not finish.
func lastAudits(dir string) (audits []LastAudit) {
	files, _ := os.ReadDir(dir)
	for _, kind := range AuditKinds {
		for _, file := range files {
			if isOfKind, _ := filepath.Match("last-"+kind+"-*.json", file.Name()); !isOfKind {
				continue
			}
			path := filepath.Join(dir, file.Name())
			last, err := input.ParseText(path, parseLastAudit)
			if err != nil {
				last = LastAudit{Audit: kind, Result: audit.Incomplete, Problem: err.Error()}
			}
			last.path = path
			audits = append(audits, last)
		}
	}
	return audits
}

func parseLastAudit(text []byte) (LastAudit, error) {
	var file lastAuditFile
	err := input.JSON(text, &file)
	if err == nil && file.Version != lastAuditVersion {
		err = fmt.Errorf("has version %d, and this rvctl reads only %d", file.Version, lastAuditVersion)
	}
	return file.LastAudit, err
}
