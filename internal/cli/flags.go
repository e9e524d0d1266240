package cli

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/input"
)

// flagNames lists flags. A name that ends in a dash is a prefix.
type flagNames []string

func (names flagNames) has(f *pflag.Flag) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		return f.Name == name || strings.HasSuffix(name, "-") && strings.HasPrefix(f.Name, name)
	})
}

// mayBeEmpty are the flags that callers of Trustee's scripts leave empty to mean "not
// given", and one for which empty means "none".
var mayBeEmpty = flagNames{"rekor-", "provenance-store-", "provenance-source-", "trusted-root-url", "state-file", "measurement-name", "admin-role"}

// refuseEmptyFlags keeps an unset shell variable from passing for a flag that was
// left out, and so from choosing another policy or store, or switching a check off.
func refuseEmptyFlags(cmd *cobra.Command, _ []string) (err error) {
	cmd.Flags().Visit(func(f *pflag.Flag) {
		values := []string{f.Value.String()}
		if list, ok := f.Value.(pflag.SliceValue); ok {
			values = list.GetSlice()
		}
		_, ofKind := f.Value.(interface{ JudgesEmpty() })
		if !ofKind && !mayBeEmpty.has(f) && slices.ContainsFunc(values, func(v string) bool { return strings.TrimSpace(v) == "" }) {
			err = cmp.Or(err, fmt.Errorf("--%s is empty; is a shell variable not set?", f.Name))
		}
	})
	return err
}

// otherNames are what other tools call appraise's runtime data, which is no slip of the finger.
var otherNames = []string{"nonce", "report-data", "runtime-data", "challenge"}

func explainFlagError(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok && unknown.GetSpecifiedShortnames() == "" {
		if slices.Contains(otherNames, unknown.GetSpecifiedName()) && cmd.Flag("runtime-hex") != nil {
			return fmt.Errorf("%w; did you mean --runtime-hex HEX, or --runtime-raw TEXT?", err)
		}
		var names []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
		near := input.Nearest(unknown.GetSpecifiedName(), names)
		if i := slices.IndexFunc(names, func(name string) bool { return strings.HasSuffix(name, "-"+unknown.GetSpecifiedName()) }); near == "" && i >= 0 {
			near = names[i]
		}
		if near != "" {
			return fmt.Errorf("%w; did you mean --%s?", err, near)
		}
	}
	return fmt.Errorf("%w; see %s --help", err, cmd.CommandPath())
}
