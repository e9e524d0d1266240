// Package command holds what several groups of commands share: their environment,
// the flags for trust, keys and the store, and the forms in which records are printed.
package command

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
)

// An Env is what every command runs in: the streams, and the flags that all share.
type Env struct {
	*output.Terminal
	Program  string // how to run rvctl again, for hints
	Stdin    io.Reader
	HomeFlag string
	Defaults home.Defaults
}

// LoadDefaults reads the home's defaults, once the flags are parsed.
func (a *Env) LoadDefaults(cmd *cobra.Command) error {
	dir, err := a.Home()
	if err != nil {
		return nil // the commands that need a home say so
	}
	if a.Defaults, err = dir.Defaults(); err != nil {
		return err
	}
	if flag := cmd.Flag("trustee"); flag != nil && !flag.Changed && a.Defaults.Trustee != "" {
		return flag.Value.Set(a.Defaults.Trustee)
	}
	return nil
}

// Home returns the home folder, which need not exist.
func (a *Env) Home() (home.Dir, error) { return home.Find(a.HomeFlag) }

// Next suggests the command to try next, for the same home.
func (a *Env) Next(command string) {
	if a.HomeFlag != "" {
		command += " --home " + printable.ShellWord(a.HomeFlag)
	}
	a.Hint("")
	a.Hint("Next: %s %s", a.Program, command)
}

// Group returns a command that only holds others. Left to itself, cobra would
// answer a mistyped subcommand with help and exit status 0.
func Group(name, summary string, commands ...*cobra.Command) *cobra.Command {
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
			if paths := pathsOf(cmd.Root(), args[0]); len(paths) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %s?", args[0], strings.Join(paths, " or "))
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

// pathsOf returns, in quotes, the commands of this name anywhere below cmd.
func pathsOf(cmd *cobra.Command, name string) (paths []string) {
	for _, sub := range cmd.Commands() {
		if sub.Name() == name && sub.IsAvailableCommand() {
			paths = append(paths, strconv.Quote(sub.CommandPath()))
		}
		paths = append(paths, pathsOf(sub, name)...)
	}
	return paths
}

// Operands checks the number of arguments; most is negative for no bound.
func Operands(least, most int) cobra.PositionalArgs {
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

// TimeFlag reads a flag's time, which is zero if the flag is not set.
func TimeFlag(name, value string) (t time.Time, err error) {
	if value == "" {
		return t, nil
	}
	if t, err = input.Time(value); err != nil {
		return t, fmt.Errorf("--%s: %w", name, err)
	}
	return t, nil
}

const shortestInterval = 10 * time.Millisecond

// IntervalFlag reads how long a command that keeps running waits between its rounds.
func IntervalFlag(name, value string) (time.Duration, error) {
	interval, err := input.Duration(value)
	if err != nil || interval < shortestInterval {
		return 0, fmt.Errorf("--%s: %q is not an interval such as 30s or 5m", name, value)
	}
	return interval, nil
}
