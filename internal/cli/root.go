// Package cli is rvctl's command line: flags and printing, and nothing else.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
)

// The groups in which help lists the commands.
const (
	groupPublish = "publish"
	groupVerify  = "verify"
	groupAudit   = "audit"
)

// Main runs the command line args, which start with the program's name, and
// returns the exit status.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second Ctrl-C ends the process at once

	a := &app{program: "rvctl", stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	if strings.Contains(args[0], "go-build") { // where `go run` keeps its binaries
		a.program = "go run ./cmd/rvctl"
	}
	newRoot := a.rootCommand
	if filepath.Base(args[0]) == scriptName {
		newRoot = a.scriptCommand
	}
	root := newRoot()
	a.makeRoot(root)
	root.SetArgs(args[1:])
	err := root.ExecuteContext(ctx)
	if err == nil && a.writeErr != nil {
		err = fault.Unfinished(fmt.Errorf("cannot write the result: %w", a.writeErr))
	}
	if err != nil {
		a.json = a.json || slices.Contains(args, "--json") // parsing stops at the first bad flag
		a.printError(err)
	}
	return fault.Status(err)
}

func (a *app) rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := group("rvctl", "Reference values for confidential computing, with proof at every step")
	root.Long = root.Short + `.

Exit status: 0 yes; 1 checked, and the answer is no; 2 wrong usage or unreadable
input; 3 could not finish (network, disk), try again.`
	root.Example = `  rvctl release -f rv-release.yaml --import
  rvctl values list`
	root.AddGroup(
		&cobra.Group{ID: groupPublish, Title: "Publish:"},
		&cobra.Group{ID: groupVerify, Title: "Verify and store:"},
		&cobra.Group{ID: groupAudit, Title: "Audit and appraise:"},
	)
	addCommands(root, groupPublish, a.measureCommand(), a.releaseCommand(), a.signCommand(), a.revokeCommand(), a.diffCommand())
	addCommands(root, groupVerify,
		a.verifyCommand(),
		a.verifyBundleCommand(),
		a.importCommand(),
		a.setListCommand(),
		a.setValueCommand(),
		a.valuesCommand(),
		a.trustCommand(),
		a.serveCommand(),
	)
	addCommands(root, groupAudit, a.auditCommand(), a.appraiseCommand())
	a.addVersion(root)
	return root
}

// makeRoot gives a command the streams and the flags that all share.
func (a *app) makeRoot(root *cobra.Command) {
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetFlagErrorFunc(explainFlagError)
	root.SetUsageFunc(usage)
	root.PersistentPreRunE = refuseEmptyFlags
	keepFlagOrder(root)

	flags := root.PersistentFlags()
	flags.StringVar(&a.homeFlag, "home", "", "keep keys, log and store in `DIR` (default $RVCTL_HOME, or your data folder)")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "print no progress and no hints")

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

// group returns a command that only holds others. Left to itself, cobra would
// answer a mistyped subcommand with help and exit status 0.
func group(name, summary string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:                name,
		Short:              summary,
		Args:               cobra.ArbitraryArgs,
		FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				cmd.SetOut(cmd.ErrOrStderr())
				return errors.Join(cmd.Help(), fmt.Errorf("%s needs a command", cmd.CommandPath()))
			}
			var names []string
			for _, sub := range cmd.Commands() {
				if sub.IsAvailableCommand() {
					names = append(names, sub.Name())
				}
			}
			return input.Unknown("command", args[0], names)
		},
	}
	cmd.AddCommand(commands...)
	if len(commands) > 0 {
		cmd.Example = commands[0].Example
	}
	return cmd
}

// operands checks the number of arguments; most is negative for no bound.
func operands(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("too few arguments; usage: %s", cmd.UseLine())
		case most >= 0 && len(args) > most:
			return fmt.Errorf("unexpected argument %q; usage: %s", args[most], cmd.UseLine())
		}
		return nil
	}
}
