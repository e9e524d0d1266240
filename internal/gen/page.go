package main

import (
	"cmp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli"
)

// A page is what the manual says of one command. Package cobra/doc is not used:
// it shows a flag as --home="" with the backquotes still in its text, and reads
// help as Markdown, which eats the stars and underscores in examples.
type page struct {
	path, parent       string // such as "rvctl values get" and "rvctl values"
	summary, text      string
	usage, example     string
	flags, globalFlags []entry
	commands           []entry            // named by their paths
	sections           map[string][]entry // the flags that help lists under a heading, by that heading
}

// An entry is a flag or a command, with what it does.
type entry struct{ name, text string }

// pages lists every command that help shows, in the order of help.
func pages() []page {
	root, script := cli.Commands()
	return slices.Concat(pagesBelow(root), pagesBelow(script))
}

func pagesBelow(cmd *cobra.Command) []page {
	p := page{path: cmd.CommandPath(), summary: cmd.Short, text: strings.TrimSpace(cmp.Or(cmd.Long, cmd.Short+".")), sections: map[string][]entry{}}
	if cmd.HasParent() {
		p.parent = cmd.Parent().CommandPath()
	}
	p.example = strings.TrimPrefix(strings.ReplaceAll(cmd.Example, "\n  ", "\n"), "  ")
	for _, flags := range []*pflag.FlagSet{cmd.LocalFlags(), cmd.InheritedFlags()} {
		flags.VisitAll(func(f *pflag.Flag) {
			name, text := cli.DescribeFlag(f)
			switch {
			case f.Hidden:
			case cmd.Root().PersistentFlags().Lookup(f.Name) == f:
				p.globalFlags = append(p.globalFlags, entry{name, text})
			default:
				p.flags = append(p.flags, entry{name, text})
				if title := cli.SectionOf(cmd, f); title != "" {
					p.sections[title] = append(p.sections[title], entry{name, text})
				}
			}
		})
	}

	var below []page
	for _, sub := range cmd.Commands() {
		// The pages for each shell are cobra's, and say how to install without a package.
		if sub.IsAvailableCommand() && cmd.Name() != "completion" {
			p.commands = append(p.commands, entry{sub.CommandPath(), sub.Short})
			below = append(below, pagesBelow(sub)...)
		}
	}
	p.usage = strings.TrimSuffix(cmd.UseLine(), " [flags]")
	switch {
	case cmd.Name() == "completion":
		p.usage += " bash|zsh|fish|powershell"
	case len(p.commands) > 0 && p.usage == p.path:
		p.usage += " COMMAND"
	}
	p.usage += " [flags]"
	return append([]page{p}, below...)
}

// paragraphs splits the page's text at blank lines.
func (p page) paragraphs() []string { return strings.Split(p.text, "\n\n") }

// slug is the name of a command's man page, and its anchor in the reference.
func slug(path string) string { return strings.ReplaceAll(path, " ", "-") }
