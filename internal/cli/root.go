// Package cli is rvctl's command line: the root command and its help. Each group of
// commands has a package of its own, in which a command is flags, one call and printing.
package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/appraisecmd"
	"github.com/rvctl/rvctl/internal/cli/auditcmd"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/importcmd"
	"github.com/rvctl/rvctl/internal/cli/initcmd"
	"github.com/rvctl/rvctl/internal/cli/measurecmd"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/cli/publishcmd"
	"github.com/rvctl/rvctl/internal/cli/servecmd"
	"github.com/rvctl/rvctl/internal/cli/synccmd"
	"github.com/rvctl/rvctl/internal/cli/trustcmd"
	"github.com/rvctl/rvctl/internal/cli/valuescmd"
	"github.com/rvctl/rvctl/internal/cli/verifycmd"
	"github.com/rvctl/rvctl/internal/fault"
)

// The groups in which help lists the commands.
const (
	groupPublish = "publish"
	groupVerify  = "verify"
	groupAudit   = "audit"
)

// Main runs the command line args, which start with the program's name, and
// returns the exit status.
func Main(ctx context.Context, args []string) int {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second Ctrl-C ends the process at once

	a := newApp(os.Stdin, os.Stdout, os.Stderr)
	if strings.Contains(args[0], "go-build") { // where `go run` keeps its binaries
		a.Program = "go run ./cmd/rvctl"
	}
	var root *cobra.Command
	if filepath.Base(args[0]) == publishcmd.ScriptName {
		root = publishcmd.Script(a.Env)
	} else {
		root = a.rootCommand()
	}
	a.makeRoot(root)
	root.SetArgs(args[1:])
	err := root.ExecuteContext(ctx)
	if err == nil && a.WriteErr != nil {
		err = fault.Unfinished(fmt.Errorf("cannot write the result: %w", a.WriteErr))
	}
	if err != nil {
		a.JSON = a.JSON || slices.Contains(args, "--json") // parsing stops at the first bad flag
		a.PrintError(err)
	}
	return fault.Status(err)
}

func (a *app) rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := command.Group("rvctl", "Reference values for confidential computing, with proof at every step")
	root.Long = root.Short + `.

Exit status: 0 yes; 1 checked, and the answer is no; 2 wrong usage or unreadable
input; 3 could not finish (network, disk), try again.`
	root.Example = `  rvctl init --tee snp
  rvctl release --push oci://registry.example/rv
  rvctl trust add platform oci://registry.example/rv --key signer.pub \
    --trusted-root trusted_root.json
  rvctl sync`
	root.AddGroup(
		&cobra.Group{ID: groupPublish, Title: "Publish:"},
		&cobra.Group{ID: groupVerify, Title: "Verify and store:"},
		&cobra.Group{ID: groupAudit, Title: "Audit and appraise:"},
	)
	addCommands(root, groupPublish, initcmd.Commands(a.Env)...)
	addCommands(root, groupPublish, measurecmd.Command(a.Env))
	addCommands(root, groupPublish, publishcmd.Commands(a.Env)...)
	addCommands(root, groupVerify, slices.Concat(verifycmd.Commands(a.Env), importcmd.Commands(a.Env))...)
	addCommands(root, groupVerify, synccmd.Commands(a.Env)...)
	addCommands(root, groupVerify, valuescmd.Command(a.Env), trustcmd.Command(a.Env), servecmd.Command(a.Env))
	addCommands(root, groupAudit, auditcmd.Command(a.Env), appraisecmd.Command(a.Env))
	a.addVersion(root)
	return root
}

// makeRoot gives a command the streams and the flags that all share.
func (a *app) makeRoot(root *cobra.Command) {
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetIn(a.Stdin)
	root.SetOut(a.Stdout)
	root.SetErr(a.Stderr)
	root.SetFlagErrorFunc(explainFlagError)
	root.SetUsageFunc(usage)
	root.SetHelpFunc(help)
	root.PersistentPreRunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flag("store") == nil && cmd.Flag("trust") == nil && cmd.Flag("trusted-root") == nil {
			return refuseEmptyFlags(cmd, args) // no default concerns it, so a slip in them must not stop it
		}
		return cmp.Or(refuseEmptyFlags(cmd, args), a.LoadDefaults(cmd))
	}
	keepFlagOrder(root)
	a.addCompletions(root, flagChoices())

	flags := root.PersistentFlags()
	flags.StringVar(&a.HomeFlag, "home", "", "keep keys, log and store in `DIR` (default $RVCTL_HOME, or your data folder)")
	flags.BoolVar(&a.JSON, "json", false, "print the result as JSON")
	flags.BoolVarP(&a.Quiet, "quiet", "q", false, "print no progress and no hints")

	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil && completion != root {
		completion.Example = "  source <(rvctl completion bash)"
	}
}

// keepFlagOrder has help list flags as they were registered, the main ones first.
func keepFlagOrder(cmd *cobra.Command) {
	cmd.Flags().SortFlags = false
	for _, sub := range cmd.Commands() {
		keepFlagOrder(sub)
	}
}

func addCommands(root *cobra.Command, groupID string, commands ...*cobra.Command) {
	for _, command := range commands {
		command.GroupID = groupID
		root.AddCommand(command)
	}
}

// addVersion gives root the version command and the --version flag. Cobra's own
// flag would ignore --json.
func (a *app) addVersion(root *cobra.Command) {
	show := func(*cobra.Command, []string) error {
		if a.JSON {
			return a.PrintJSON(command.ThisVersion())
		}
		a.Line("%s", command.ThisVersion())
		return nil
	}
	root.AddCommand(&cobra.Command{
		Use:     "version",
		Short:   "Print rvctl's version, and the commit it was built from",
		Example: "  rvctl version --json",
		Args:    command.Operands(0, 0),
		RunE:    show,
	})

	asked, otherwise := root.Flags().Bool("version", false, "print the version"), root.RunE
	root.RunE = func(cmd *cobra.Command, args []string) error {
		if *asked && len(args) == 0 {
			return show(cmd, args)
		}
		return otherwise(cmd, args)
	}
}

type app struct{ *command.Env }

func newApp(stdin io.Reader, stdout, stderr io.Writer) *app {
	return &app{&command.Env{Terminal: &output.Terminal{Stdout: stdout, Stderr: stderr}, Program: "rvctl", Stdin: stdin}}
}

// Commands returns the command trees of rvctl and of its other name,
// rv-release-tool, for the generator of the manual. They are not for running.
func Commands() (rvctl, script *cobra.Command) {
	a := newApp(nil, io.Discard, io.Discard)
	rvctl, script = a.rootCommand(), publishcmd.Script(a.Env)
	a.makeRoot(rvctl)
	a.makeRoot(script)
	return rvctl, script
}
