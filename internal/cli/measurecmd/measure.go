// Package measurecmd holds the measure command.
package measurecmd

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/output"
	"github.com/rvctl/rvctl/measure"
)

type app struct{ *command.Env }

// Command returns the measure command.
func Command(env *command.Env) *cobra.Command {
	a := &app{env}
	cmd := command.Group("measure KIND", "Compute the reference values of an artifact")
	cmd.Long = cmd.Short + `.

One value is printed bare, several as "VALUE  NAME" lines.`
	cmd.Example = `  rvctl measure model-dir models/small
  rvctl measure snp --ovmf OVMF.fd --vcpus 1-8 --vcpu-type EPYC-Milan`
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			cmd.SetOut(cmd.ErrOrStderr())
			return errors.Join(cmd.Help(), errors.New("rvctl measure needs a kind, as in: rvctl measure binary FILE"))
		}
		_, err := measure.Lookup(args[0])
		return cmp.Or(err, fmt.Errorf("put the kind first, as in: rvctl measure %s --help", args[0]))
	}
	explain := cmd.PersistentFlags().Bool("explain", false, "show the steps behind each value")
	for _, kind := range measure.Kinds() {
		cmd.AddCommand(a.measureKindCommand(kind, explain))
	}
	return cmd
}

func (a *app) measureKindCommand(kind measure.Kind, explain *bool) *cobra.Command {
	req := measure.Request{Kind: kind.Name, Flags: map[string][]string{}, Stdin: a.Stdin}
	cmd := &cobra.Command{
		Use:     kind.Name + " " + kind.Operand,
		Short:   kind.Summary,
		Example: "  " + kind.Example,
		Args:    command.Operands(0, 1), // the kind knows best what is missing
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				req.Path = args[0]
			}
			req.Explain = *explain
			var finish func()
			req.Progress, finish = a.Progress(kind.Name)
			result, err := measure.Measure(cmd.Context(), req)
			finish()
			if err != nil {
				return err
			}
			return a.printMeasured(result)
		},
	}
	flags := cmd.Flags()
	for _, f := range kind.Flags {
		added := flags.VarPF(kindFlag{f, req.Flags}, f.Name, f.Short, f.Usage)
		if f.Type.IsSwitch() {
			added.NoOptDefVal = "true"
		}
	}
	return cmd
}

// A kindFlag collects the values of one flag of a kind. It keeps them all, so
// that the kind can refuse two values where it takes one.
type kindFlag struct {
	measure.Flag
	values map[string][]string
}

func (f kindFlag) Set(value string) error {
	if f.Flag.Type.IsSwitch() {
		on, err := strconv.ParseBool(value)
		if err != nil {
			return errors.New("it is true or false")
		}
		value = strconv.FormatBool(on)
	}
	if !slices.Contains(f.values[f.Name], value) {
		f.values[f.Name] = append(f.values[f.Name], value)
	}
	return nil
}

// JudgesEmpty leaves it to the kind whether an empty value is a mistake.
func (kindFlag) JudgesEmpty() {}

func (f kindFlag) String() string { return f.Default }

// Type is the word that help shows after the flag.
func (f kindFlag) Type() string {
	switch t := f.Flag.Type; {
	case t.IsSwitch():
		return "bool"
	case t == measure.Input:
		return "FILE"
	case t == measure.List:
		return "LIST"
	default:
		return "VALUE"
	}
}

func (a *app) printMeasured(result *measure.Result) error {
	for _, warning := range result.Warnings {
		a.Warn("%s", warning)
	}
	for _, objection := range result.Objections {
		a.Warn("%s (release refuses this)", objection)
	}
	if a.JSON {
		return a.PrintJSON(result)
	}
	if len(result.Steps) > 0 {
		rows := make([][]string, len(result.Steps))
		for i, step := range result.Steps {
			rows[i] = []string{step.Name, step.Detail, step.Digest}
		}
		if output.IsTerminal(a.Stdout) {
			a.DigestTable(rows)
		} else {
			a.Table(rows) // diff and grep need each step on one line
		}
		a.Line("")
	}
	for _, v := range result.Values {
		if text := cmp.Or(v.Display, v.Digest); len(result.Values) == 1 {
			a.Line("%s", text)
		} else {
			a.Line("%s  %s", text, v.Label)
		}
	}
	return nil
}
