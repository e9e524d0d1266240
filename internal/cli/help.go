package cli

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli/output"
)

// flagSections gathers the flags that many commands share under one heading each.
var flagSections = []struct {
	title string
	// mark is a flag by which the commands with this section are known, if not all have it.
	mark  string
	names flagNames
}{
	{"Keys and logs", "fulcio-url", flagNames{"sign-key", "password-file", "rekor-", "identity-token", "fulcio-url", "timestamp-url", "signing-config", "sigstore", "tuf-", "log-"}},
	{"Pushing", "", flagNames{"push", "supersede", "provenance-store-"}},
	{"After each change", "export", flagNames{"export", "out", "trustee", "keep-records", "name", "namespace", "rvps", "kbs", "gateway", "admin-", "password-file", "ca-cert", "client-"}},
	{"Whom to trust", "", flagNames{"trust", "trusted-root", "trusted-root-url", "sigstore", "key", "certificate-"}},
	{"Last resorts", "", flagNames{"insecure-"}},
	{"For every command", "", flagNames{"home", "json", "quiet", "help"}},
}

// SectionOf returns the heading under which help lists a flag that many commands share, or "".
func SectionOf(cmd *cobra.Command, f *pflag.Flag) string {
	for _, section := range flagSections {
		if section.names.has(f) && (section.mark == "" || cmd.Flag(section.mark) != nil) {
			return section.title
		}
	}
	return ""
}

// help prints a command's description and usage. Cobra's own would hide the terminal behind a buffer.
func help(cmd *cobra.Command, _ []string) {
	w := cmd.OutOrStdout()
	for paragraph := range strings.SplitSeq(strings.TrimRight(cmp.Or(cmd.Long, cmd.Short), " \n"), "\n\n") {
		fmt.Fprintf(w, "%s\n\n", fitParagraph(w, paragraph))
	}
	printUsage(w, cmd)
}

func usage(cmd *cobra.Command) error {
	printUsage(cmd.OutOrStderr(), cmd)
	return nil
}

// IsLaidOut reports whether a paragraph of help has indented lines, which must not be refilled.
func IsLaidOut(paragraph string) bool {
	return strings.Contains("\n"+paragraph, "\n ") || strings.Contains(paragraph, "\t")
}

func fitParagraph(w io.Writer, paragraph string) string {
	lines := strings.Split(paragraph, "\n")
	for i, line := range lines {
		if lines[i] = output.Fold(w, line); lines[i] != line && !IsLaidOut(paragraph) {
			return output.Wrap(w, paragraph, 0, 0)
		}
	}
	return strings.Join(lines, "\n")
}

// shellPhrase matches a word of a command, or a flag with its value. Quotes keep their spaces.
var shellPhrase = regexp.MustCompile(`(?:--?[a-z][\w-]* +)?(?:'[^']*'|"[^"]*"|[^\s-])(?:'[^']*'|"[^"]*"|\S)*|\S+`)

// fitExample breaks commands with backslashes, so that they can still be pasted.
func fitExample(columns int, example string) string {
	if columns == 0 || !slices.ContainsFunc(strings.Split(example, "\n"), func(line string) bool { return len(line) > columns }) {
		return example
	}
	var lines []string
	for command := range strings.SplitSeq(strings.ReplaceAll(example, "\\\n", ""), "\n") {
		line := " "
		for _, phrase := range shellPhrase.FindAllString(command, -1) {
			if len(line+" "+phrase+` \`) > columns {
				lines, line = append(lines, line+` \`), "   "
			}
			line += " " + phrase
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "\n")
}

// printUsage prints what follows a command's description in its help. Cobra's own
// template neither wraps nor groups the flags, of which release has thirty.
func printUsage(w io.Writer, cmd *cobra.Command) {
	line := strings.TrimSuffix(cmd.UseLine(), " [flags]")
	if cmd.HasAvailableSubCommands() && line == cmd.CommandPath() {
		line += " COMMAND"
	}
	fmt.Fprintf(w, "Usage:\n  %s\n", output.Wrap(w, line+" [flags]", 2, 6))
	if cmd.HasExample() {
		fmt.Fprintf(w, "\nExample:\n%s\n", fitExample(output.Columns(w), cmd.Example))
	}

	for _, group := range append(slices.Clone(cmd.Groups()), &cobra.Group{Title: "Commands:"}) {
		var rows [][2]string
		for _, sub := range cmd.Commands() {
			if sub.GroupID == group.ID && sub.IsAvailableCommand() {
				rows = append(rows, [2]string{sub.Name(), sub.Short})
			}
		}
		if group.ID == "" && len(cmd.Groups()) > 0 {
			group.Title = "Other:"
		}
		printSection(w, group.Title, rows)
	}

	printFlags(w, cmd)
	if cmd.HasAvailableSubCommands() {
		fmt.Fprintf(w, "\n%s\n", output.Fold(w, "For a command's flags and an example: "+cmd.CommandPath()+" COMMAND --help"))
	}
}

func printFlags(w io.Writer, cmd *cobra.Command) {
	bySection := map[string][][2]string{}
	for _, flags := range []*pflag.FlagSet{cmd.LocalFlags(), cmd.InheritedFlags()} {
		flags.VisitAll(func(f *pflag.Flag) {
			if title := SectionOf(cmd, f); !f.Hidden {
				name, text := DescribeFlag(f)
				bySection[title] = append(bySection[title], [2]string{name, text})
			}
		})
	}
	printSection(w, "Flags:", bySection[""])
	for _, section := range flagSections {
		printSection(w, section.title+":", bySection[section.title])
	}
}

// DescribeFlag returns a flag as help and the manual show it.
func DescribeFlag(f *pflag.Flag) (name, text string) {
	placeholder, text := pflag.UnquoteUsage(f)
	name = "--" + f.Name
	if f.Shorthand != "" {
		name = "-" + f.Shorthand + ", " + name
	}
	if f.NoOptDefVal == "" {
		name += " " + placeholder
	}
	if !slices.Contains([]string{"", "[]", "false", "0", "0s"}, f.DefValue) {
		text += " (default " + f.DefValue + ")"
	}
	return name, text
}

func printSection(w io.Writer, title string, rows [][2]string) {
	if len(rows) == 0 {
		return
	}
	const widestName = 32
	width := 0
	for _, row := range rows {
		if len(row[0]) <= widestName {
			width = max(width, len(row[0]))
		}
	}
	fmt.Fprintf(w, "\n%s\n", title)
	for _, row := range rows {
		name := row[0]
		if len(name) > width {
			fmt.Fprintf(w, "  %s\n", name)
			name = ""
		}
		fmt.Fprintf(w, "  %-*s  %s\n", width, name, output.Wrap(w, row[1], width+4, width+4))
	}
}
