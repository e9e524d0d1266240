package auditcmd

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
)

// conclude prints what an audit found, and returns what decides the exit status.
func (a *app) conclude(f *auditFlags, report *audit.Report, err error) error {
	if report == nil {
		return err
	}
	if a.JSON {
		err = cmp.Or(err, a.PrintJSON(report))
	} else {
		a.printReport(report)
	}
	a.warnOfStale(report)
	a.noteAudit(report.Audit, f, report, nil)
	return errors.Join(report.Err(), err, writeReport(f.report, report))
}

// noteAudit leaves word for `rvctl status` in a home that exists. An audit of one file says nothing of the site.
func (a *app) noteAudit(kind string, f *auditFlags, report *audit.Report, failure error) {
	if dir, err := a.Home(); err == nil && !command.Missing(string(dir)) && slices.Contains(site.AuditKinds, kind) {
		if err := site.NoteAudit(dir.Audits(), site.AuditOf(kind, f.publishers, report, failure)); err != nil {
			a.Warn("`rvctl status` will not know of this audit: %v", err)
		}
	}
}

func (a *app) warnOfStale(report *audit.Report) {
	for _, tree := range report.Trees {
		if tree.Stale && report.Result == audit.Pass {
			a.Warn("%s serves an old checkpoint, so its newest entries were not seen; if that lasts, audits will stop passing", tree.Location)
		}
	}
}

func writeReport(path string, report *audit.Report) error {
	if path == "" {
		return nil
	}
	var page bytes.Buffer
	if err := report.WriteHTML(&page); err != nil {
		return err
	}
	return atomicfile.Write(path, page.Bytes(), 0o644)
}

// printReport puts the result first for a person, and last for a pipe.
func (a *app) printReport(report *audit.Report) {
	if output.IsTerminal(a.Stdout) {
		a.printResult(report)
		a.printSteps(report)
		return
	}
	a.printSteps(report)
	a.printResult(report)
}

func (a *app) printSteps(report *audit.Report) {
	many := report.Audit == "store" || report.Audit == "pack"
	for _, subject := range report.Subjects {
		if many {
			a.printStatus("", len(audit.Incomplete), subject.Result, subject.Name)
		} else {
			a.Line("%s", subject.Name)
		}
		for _, step := range subject.Steps {
			if !many || subject.Result != audit.Pass {
				a.printStatus("  ", len(audit.Skipped)+1, step.Status, step.Claim+": "+step.Detail)
			}
		}
	}
	a.printUses(report.Uses)
	if slices.Contains(report.Unchecked, "revocation") && report.Result == audit.Pass {
		a.Line("Not checked: %s", command.RevocationUnchecked)
	}
	for _, tree := range report.Trees {
		if tree.From > 0 {
			a.Line("Not checked: the entries of %s before index %d", tree.Origin, tree.From)
		}
	}
}

func (a *app) printResult(report *audit.Report) {
	tally := map[audit.Status]int{}
	for _, subject := range report.Subjects {
		for _, step := range subject.Steps {
			tally[step.Status]++
		}
	}
	var scope string
	for _, tree := range report.Trees {
		if tree.From > 0 && report.Result == audit.Pass {
			scope = ", from the start index only"
		}
	}
	if report.Audit == "evidence" && report.Result == audit.Pass { // PASS would read as good news
		steps := report.Subjects[0].Steps
		a.Verdict(output.Red, confirmed[steps[len(steps)-1].Step], "the evidence holds, so the log has misbehaved")
		return
	}
	var counts []string
	for i, status := range []audit.Status{audit.Pass, audit.Fail, audit.Skipped} {
		if n := tally[status]; n > 0 {
			counts = append(counts, fmt.Sprintf("%d %s", n, []string{"passed", "failed", "skipped"}[i]))
		}
	}
	if len(counts) > 0 {
		a.Write(fmt.Appendf(nil, "Result: %s%s (%s)\n", output.Paint(a.Stdout, statusColours[report.Result], string(report.Result)), scope, strings.Join(counts, ", ")))
	}
}

var confirmed = map[string]string{"fork": "Fork confirmed:", "rollback": "Rollback confirmed:"}

var statusColours = map[audit.Status]string{audit.Pass: output.Green, audit.Fail: output.Red, audit.Skipped: output.Yellow, audit.Incomplete: output.Yellow}

// printStatus prints a status in a column of some width, and folds the text beside it.
func (a *app) printStatus(indent string, width int, status audit.Status, text string) {
	column := len(indent) + width + 1
	padding := strings.Repeat(" ", width+1-len(status))
	a.Write([]byte(indent + output.Paint(a.Stdout, statusColours[status], string(status)) + padding + output.Wrap(a.Stdout, printable.Line(text), column, column) + "\n"))
}

func (a *app) printUses(uses []audit.Use) {
	if len(uses) == 0 {
		return
	}
	rows := [][]string{{"ENTRY", "SIGNER", "SIGNS", ""}}
	for _, use := range uses {
		what, digest := use.Known, use.DigestOf+" "+use.Digest
		if use.Payload != "" {
			digest = "payload " + use.Payload
		} else if use.Digest == "" {
			digest = "an entry of the kind " + use.Kind
		}
		if use.Impostor {
			what = "impostor: an untrusted certificate"
		} else if use.Unexplained() {
			what = "UNEXPLAINED"
		}
		rows = append(rows, []string{fmt.Sprintf("%s #%d", use.Origin, use.Index), use.Signer, what, digest})
	}
	a.DigestTable(rows)
}
