package cli

import (
	"context"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/initcmd"
	"github.com/rvctl/rvctl/internal/cli/valuescmd"
	"github.com/rvctl/rvctl/internal/export/corim"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/measure"
	"github.com/rvctl/rvctl/store"
)

// flagChoices holds the words of each flag that takes only certain ones. Where commands
// mean different things by a flag, the key starts with the command's name.
func flagChoices() map[string][]string {
	choices := map[string][]string{
		"export":                     valuescmd.TrusteeFormats,
		"export --format":            valuescmd.Formats(),
		"export --profile":           corim.Profiles(),
		"generate --type":            initcmd.KeyTypes(),
		"import --from":              command.ImportFormats,
		"log-level":                  command.LogLevels,
		"operation":                  rvlist.Operations,
		"provenance-source-artifact": command.SourceArtifacts,
		"provenance-source-protocol": rvlist.Protocols,
		"provenance-store-artifact":  command.PushedParts,
		"provenance-store-protocol":  command.PushProtocols,
		"provenance-type":            command.ProvenanceTypes,
		"rekor-api-version":          command.RekorVersions,
		"runtime-hash-alg":           slices.Sorted(maps.Keys(trustee.RuntimeHashes)),
		"tee":                        appraise.TEEs(),
		"token":                      command.TokenFormats,
	}
	for v := trustee.Newest; v <= trustee.Anolis; v++ {
		choices["trustee"] = append(choices["trustee"], v.String())
	}
	for _, kind := range measure.Kinds() {
		choices["release --artifact-type"] = append(choices["release --artifact-type"], kind.Name)
		for _, f := range kind.Flags {
			choices[kind.Name+" --"+f.Name] = kind.Choices(f.Name)
		}
	}
	return choices
}

// addCompletions has the shell complete the values of flags, and what the store holds.
func (a *app) addCompletions(cmd *cobra.Command, choices map[string][]string) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		var complete cobra.CompletionFunc
		switch key := cmd.Name() + " --" + f.Name; {
		case f.Name == "only" || key == "delete --release" || key == "revoke --artifact-id":
			complete = a.completeFromStore(func(r store.Record) string { return r.Evidence.ReleaseID })
		case choices[key] != nil:
			complete = completeWords(choices[key], f.Value.Type() == "LIST")
		case choices[f.Name] != nil:
			complete = completeWords(choices[f.Name], false)
		default:
			return
		}
		_ = cmd.RegisterFlagCompletionFunc(f.Name, complete) // fails only for a flag that has one
	})
	if cmd.HasParent() && cmd.Parent().Name() == "values" && strings.Contains(cmd.Use, "NAME") {
		names := a.completeFromStore(func(r store.Record) string { return r.Name })
		cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			if len(args) > 0 {
				return nil, cobra.ShellCompDirectiveNoFileComp
			}
			return names(cmd, args, typed)
		}
	}
	for _, sub := range cmd.Commands() {
		a.addCompletions(sub, choices)
	}
}

// completeWords completes a word, or the last one of a list with commas.
func completeWords(words []string, isList bool) cobra.CompletionFunc {
	return func(_ *cobra.Command, _ []string, typed string) (found []string, _ cobra.ShellCompDirective) {
		var before string
		if isList {
			before = typed[:strings.LastIndex(typed, ",")+1]
		}
		for _, word := range words {
			if word = before + word; strings.HasPrefix(word, typed) && isPlainWord(word) {
				found = append(found, word)
			}
		}
		return found, cobra.ShellCompDirectiveNoFileComp
	}
}

// isPlainWord keeps from the shell what it, the terminal or cobra's scripts would act on. Publishers choose the names.
func isPlainWord(word string) bool {
	return word != "" && !strings.ContainsAny(word[:1], "-:=") && !strings.HasPrefix(word, "_activeHelp_") &&
		!strings.HasPrefix(printable.ShellWord(strings.ReplaceAll(word, ",", "")), "'")
}

func (a *app) completeFromStore(field func(store.Record) string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		var where command.StoreFlag
		if f := cmd.Flag("store"); f != nil {
			where.Location = f.Value.String()
		}
		var words []string
		loadErr := a.LoadDefaults(cmd) // --home was not yet parsed when the command began
		if location, err := a.StoreLocation(&where); err == nil && loadErr == nil {
			records, _ := peek(cmd.Context(), location) // a Tab is no place for an error
			for _, r := range records {
				words = append(words, field(r))
			}
		}
		slices.Sort(words)
		return completeWords(slices.Compact(words), false)(cmd, args, typed)
	}
}

// largestPeek bounds the store that a Tab reads.
const largestPeek = 64 << 20

// peek reads a copy of a store's file. So it contacts no database server, waits for no
// lock, and neither creates a store nor upgrades an old one.
func peek(ctx context.Context, path string) ([]store.Record, error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > largestPeek {
		return nil, err
	}
	original, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer original.Close()
	dir, err := os.MkdirTemp("", "rvctl-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	copied, err := os.Create(filepath.Join(dir, "store.db"))
	if err != nil {
		return nil, err
	}
	_, err = io.Copy(copied, original)
	if err := errors.Join(err, copied.Close()); err != nil {
		return nil, err
	}
	s, err := store.Open(ctx, copied.Name(), store.Options{NoCreate: true})
	if err != nil {
		return nil, err
	}
	records, err := s.List(ctx, store.Query{All: true})
	return records, errors.Join(err, s.Close())
}
