package cli

import (
	"regexp"
	"slices"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var (
	// freeText matches the placeholders of flags that take no fixed set of words.
	freeText = regexp.MustCompile(`^$|[=:|]|^(ADDRESS|AUDIENCE|DATE|DIGEST|DIR|DURATION|FILE|HASH|HEX|ID|INDEX|INTERVAL|ISSUER|KEY|N|NAME|NAMESPACE|PATH|PEM|` +
		`REF|REGEXP|REPOSITORY|ROLE|SIZE|SOURCE|SUBJECT|TEXT|TIME|TOKEN|URI|URL)$`)
	// openFlags have a placeholder that sounds like a choice, and take any word.
	openFlags = []string{"artifact-type", "artifact-version", "certificate-runner-environment", "reference-version", "rekor-v2-key-details"}
)

// The flags of measure are left out: a kind has no other way to check a word than its Choices.
func TestEveryFlagWithChoicesCompletes(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			placeholder, _ := pflag.UnquoteUsage(f)
			if _, ok := cmd.GetFlagCompletionFunc(f.Name); !ok && !f.Hidden && !freeText.MatchString(placeholder) && !slices.Contains(openFlags, f.Name) {
				t.Errorf("%s --%s %s: add its words to flagChoices, or list it here as free text", cmd.CommandPath(), f.Name, placeholder)
			}
		})
		for _, sub := range cmd.Commands() {
			if sub.Name() != "measure" {
				visit(sub)
			}
		}
	}
	rvctl, script := Commands()
	visit(rvctl)
	visit(script)
}
