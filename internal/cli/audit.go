package cli

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/trustroot"
	"github.com/rvctl/rvctl/verify"
)

func (a *app) auditCommand() *cobra.Command {
	cmd := group("audit", "Check releases and keys against the live transparency logs",
		a.auditReleaseCommand(), a.auditLogCommand(), a.auditStoreCommand(),
		a.auditSignerCommand(), a.auditPackCommand(), a.auditEvidenceCommand())
	cmd.Long = cmd.Short + `.

An audit reads only the logs that --rekor-url names, and this home's own. Exit
status 1 means that a check failed or a log lied; 3, that a log did not answer.`
	return cmd
}

// auditFlags are the flags of every audit.
type auditFlags struct {
	trust     trustFlags
	locations []string
	stateFile string
	report    string
	verbose   bool
}

func (f *auditFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.locations, "rekor-url", nil, "read the log at this `URL` or in this folder; repeatable")
	flags.StringVar(&f.report, "report", "", "also write the result as one HTML page to `FILE`")
	flags.BoolVar(&f.verbose, "verbose-http", false, "print every read from a log")
	f.trust.register(cmd)
}

func (f *auditFlags) registerState(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.stateFile, "state-file", "", "remember the logs' checkpoints in `FILE` (default audit/state.json in the home)")
}

// auditor needs no home where the flags name all that it would be used for.
func (a *app) auditor(f *auditFlags, policy *verify.Policy) (auditor *audit.Auditor, err error) {
	auditor = &audit.Auditor{Policy: policy, StateFile: f.stateFile}
	for _, location := range f.locations {
		if location != "" { // the script's way to leave the flag out
			auditor.Locations = append(auditor.Locations, location)
		}
	}
	if auditor.At, err = timeFlag("at", f.trust.at); err != nil {
		return nil, err
	}
	if f.verbose {
		auditor.Trace = func(what string) { a.say("", what) }
	}
	dir, err := a.home()
	if err == nil && !missing(filepath.Join(dir.Log(), "checkpoint")) {
		auditor.OwnLog = dir.Log()
	}
	if f.stateFile != "" {
		return auditor, nil
	}
	auditor.StateFile = dir.Path(filepath.Join("audit", "state.json"))
	if user, err := os.UserHomeDir(); err == nil {
		auditor.ScriptStateDir = filepath.Join(user, ".cache", "trustee-rekor-audit")
	}
	return auditor, err
}

// logAuditor is for audits that concern no publisher, for which trusted roots will do in place of a policy.
func (a *app) logAuditor(f *auditFlags) (*audit.Auditor, error) {
	policy, err := a.policy(&f.trust)
	if err != nil && !errors.Is(err, errNoPolicy) {
		return nil, err
	}
	auditor, err := a.auditor(f, policy)
	if err != nil || policy != nil {
		return auditor, err
	}
	if len(f.trust.roots) == 0 {
		return nil, errors.New("no log is trusted here; give its key with --trusted-root FILE, or use --trust FILE")
	}
	for _, path := range f.trust.roots {
		root, err := trustroot.Read(path)
		if err != nil {
			return nil, err
		}
		auditor.Logs = append(auditor.Logs, root.Logs...)
	}
	return auditor, nil
}

// conclude prints what an audit found, and returns what decides the exit status.
func (a *app) conclude(f *auditFlags, report *audit.Report, err error) error {
	if report == nil {
		return err
	}
	if a.json {
		err = cmp.Or(err, a.printJSON(report))
	} else {
		a.printReport(report)
	}
	a.warnOfStale(report)
	return errors.Join(report.Err(), err, writeReport(f.report, report))
}

func (a *app) warnOfStale(report *audit.Report) {
	for _, tree := range report.Trees {
		if tree.Stale {
			a.warn("%s serves an old checkpoint, so its newest entries were not seen; if that lasts, it is no mere cache", tree.Location)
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

func (a *app) printReport(report *audit.Report) {
	many := report.Audit == "store" || report.Audit == "pack"
	tally := map[audit.Status]int{}
	for _, subject := range report.Subjects {
		for _, step := range subject.Steps {
			tally[step.Status]++
		}
		if many {
			a.line("%-10s %s", subject.Result, subject.Name)
		} else {
			a.line("%s", subject.Name)
		}
		for _, step := range subject.Steps {
			if !many || subject.Result != audit.Pass {
				a.line("  %-8s %s: %s", step.Status, step.Claim, step.Detail)
			}
		}
	}
	a.printUses(report.Uses)
	var counts []string
	for i, status := range []audit.Status{audit.Pass, audit.Fail, audit.Skipped} {
		if n := tally[status]; n > 0 {
			counts = append(counts, fmt.Sprintf("%d %s", n, []string{"passed", "failed", "skipped"}[i]))
		}
	}
	if len(counts) > 0 {
		a.line("Result: %s (%s)", report.Result, strings.Join(counts, ", "))
	}
}

func (a *app) printUses(uses []audit.Use) {
	if len(uses) == 0 {
		return
	}
	rows := [][]string{{"ENTRY", "SIGNER", "SIGNS"}}
	for _, use := range uses {
		what := use.Known
		if use.Impostor {
			what = "impostor: no trusted authority issued the certificate"
		} else if use.Unexplained() {
			what = "UNEXPLAINED " + cmp.Or(use.Digest, use.Kind)
		}
		rows = append(rows, []string{fmt.Sprintf("%s #%d", use.Origin, use.Index), use.Signer, what})
	}
	a.table(rows)
}
