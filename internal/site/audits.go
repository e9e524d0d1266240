package site

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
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

// A LastAudit is how the last audit of one kind ended.
type LastAudit struct {
	Audit   string       `json:"audit"`
	Time    time.Time    `json:"time"`
	Result  audit.Status `json:"result"`
	Problem string       `json:"problem,omitempty"`
	// Unchecked is [audit.Report.Unchecked].
	Unchecked []string `json:"unchecked,omitempty"`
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

// Each kind has its own file, so that audits which run at once lose nothing.
func lastAuditPath(dir, kind string) string { return filepath.Join(dir, "last-"+kind+".json") }

// NoteAudit keeps an audit's result in a folder.
func NoteAudit(dir string, r *audit.Report) error {
	text, err := json.Marshal(lastAuditFile{lastAuditVersion, LastAudit{r.Audit, r.Time, r.Result, textOf(r.Err()), r.Unchecked}}, jsontext.AllowInvalidUTF8(true))
	if err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		return err
	}
	return atomicfile.Write(lastAuditPath(dir, r.Audit), append(text, '\n'), 0o644)
}

// lastAudits counts a file that cannot be read as an audit that did not finish.
func lastAudits(dir string) (audits []LastAudit) {
	for _, kind := range AuditKinds {
		last, err := input.ParseText(lastAuditPath(dir, kind), func(text []byte) (file lastAuditFile, err error) {
			if err = input.JSON(text, &file); err == nil && file.Version != lastAuditVersion {
				err = fmt.Errorf("has version %d, and this rvctl reads only %d", file.Version, lastAuditVersion)
			}
			return file, err
		})
		if err != nil {
			last.LastAudit = LastAudit{Audit: kind, Result: audit.Incomplete, Problem: err.Error()}
		}
		if dir != "" && !errors.Is(err, fs.ErrNotExist) {
			audits = append(audits, last.LastAudit)
		}
	}
	return audits
}
