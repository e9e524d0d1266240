// Package auditcmd holds the auditor's commands.
package auditcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/verify"
)

type app struct{ *command.Env }

// Command returns the audit command.
func Command(env *command.Env) *cobra.Command {
	a := &app{env}
	cmd := command.Group("audit", "Check releases and keys against the live transparency logs",
		a.auditReleaseCommand(), a.auditLogCommand(), a.auditStoreCommand(),
		a.auditSignerCommand(), a.auditPackCommand(), a.auditEvidenceCommand())
	cmd.Long = cmd.Short + `.

An audit reads only the logs that --rekor-url names, and this home's own. Exit
status 1 means that a check failed or a log lied; 3, that a log did not answer
or stays behind.`
	return cmd
}

// auditFlags are the flags of every audit.
type auditFlags struct {
	trust      command.TrustFlags
	locations  []string
	stateFile  string
	report     string
	witnessAge string
	verbose    bool
	// publishers narrow an audit of signers.
	publishers []string
}

func (f *auditFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.locations, "rekor-url", nil, "read the log at this `URL` or in this folder; repeatable")
	flags.StringVar(&f.report, "report", "", "also write the result as one HTML page to `FILE`")
	flags.BoolVar(&f.verbose, "verbose-http", false, "print every read from a log")
	f.trust.Register(cmd)
}

func (f *auditFlags) registerState(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.stateFile, "state-file", "", "remember the logs' checkpoints in `FILE` (default audit/state.json in the home)")
	cmd.Flags().StringVar(&f.witnessAge, "max-witness-age", "", "with witnesses in the policy: pass no log that they last cosigned over `DURATION` ago (default 48h)")
}

// auditor needs no home where the flags name all that it would be used for.
func (a *app) auditor(f *auditFlags, policy *verify.Policy) (*audit.Auditor, error) {
	auditor, err := a.HomeAuditor(policy)
	if f.stateFile != "" {
		auditor.StateFile, auditor.ScriptStateDir = f.stateFile, ""
	} else if err != nil {
		return nil, err
	}
	locations := f.locations
	if len(locations) == 0 {
		locations = a.Defaults.RekorURLs
	}
	for _, location := range locations {
		if location != "" && location != home.EmbeddedLog { // empty is the script's way to leave the flag out
			auditor.Locations = append(auditor.Locations, location)
		}
	}
	if f.verbose {
		auditor.Trace = func(what string) { a.Say("", what) }
	}
	if f.witnessAge != "" {
		if auditor.MaxWitnessAge, err = input.Duration(f.witnessAge); err != nil || auditor.MaxWitnessAge == 0 {
			return nil, fmt.Errorf("--max-witness-age: %q is not a length of time such as 12h or 7d", f.witnessAge)
		}
	}
	auditor.At, err = command.TimeFlag("at", f.trust.At)
	return auditor, err
}

// logAuditor is for audits that concern no publisher, for which trusted roots will do in place of a policy.
func (a *app) logAuditor(ctx context.Context, f *auditFlags) (*audit.Auditor, error) {
	policy, err := a.PolicyOrPin(ctx, &f.trust)
	if err != nil && !errors.Is(err, command.ErrNoPolicy) {
		return nil, err
	}
	auditor, err := a.auditor(f, policy)
	if err != nil || policy != nil {
		return auditor, err
	}
	roots, err := a.Roots(&f.trust)
	if len(roots) == 0 || err != nil {
		return nil, cmp.Or(err, errors.New("no log is trusted here; give its key with --trusted-root FILE or --sigstore, or use --trust FILE"))
	}
	for _, path := range roots {
		inFile, err := trustroot.ReadAll(path)
		if err != nil {
			return nil, err
		}
		for _, root := range inFile {
			auditor.Logs = append(auditor.Logs, root.Logs...)
		}
	}
	return auditor, nil
}
