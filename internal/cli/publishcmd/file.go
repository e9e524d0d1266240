package publishcmd

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
)

// FileFlags are the flags that a release file may set under "publish". --log-origin is not
// among them: a job that always gave it would start a lost log again, and so fork it.
var FileFlags = slices.Concat(locationFlags, []string{
	"rekor-url", "rekor-api-version", "sigstore", "tuf-url", "fulcio-url", "timestamp-url", "supersede",
})

// locationFlags may hold a path, which is then relative to the file.
var locationFlags = []string{
	"sign-key", "push", "trust", "trusted-root", "rekor-read-url", "log-dir", "log-key", "log-witnesses", "signing-config", "tuf-root",
}

func (f *publishFlags) registerFile(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&f.file, "file", "f", "", "sign, log and push as the release `FILE` says (default ./"+command.ReleaseFileName+", if there is one)")
}

// followFile is for the commands that measure nothing, so that a revocation goes where its
// release went. It returns the file's release id.
func (a *app) followFile(flags *pflag.FlagSet, f *publishFlags) (id string, err error) {
	var file command.ReleaseFile
	if f.file == "" {
		file, err = command.FindReleaseFile()
	} else {
		file, err = input.ParseText(f.file, command.ParseReleaseFile)
	}
	if err != nil {
		return "", err
	}
	path := cmp.Or(f.file, command.ReleaseFileName)
	given := f.repository
	if err := a.setFromFile(flags, path, file); err != nil {
		return "", input.FileError(path, err)
	}
	if f.file == "" && f.repository != given {
		f.repositoryIsFor = file.Release.ID
	}
	return file.Release.ID, nil
}

// checkOwnRelease keeps a revocation from going to another product's repository, where its sites would never see it.
func (f *publishFlags) checkOwnRelease(r manifest.Release) error {
	if f.repositoryIsFor == "" || f.repositoryIsFor == r.ID {
		return nil
	}
	return fmt.Errorf("%s says where %q is pushed, and this is %s; name that release's file with -f, or its repository with --push",
		command.ReleaseFileName, f.repositoryIsFor, cmp.Or(r.String(), "a release with no id"))
}

// setFromFile sets the flags that the command line has left open.
func (a *app) setFromFile(flags *pflag.FlagSet, path string, file command.ReleaseFile) error {
	var set []string
	for _, name := range slices.Sorted(maps.Keys(file.Publish)) {
		if !slices.Contains(FileFlags, name) {
			return fmt.Errorf("publish: %w", input.Unknown("key", name, FileFlags))
		}
		flag := flags.Lookup(name)
		if flag == nil || flag.Changed || goesElsewhere(flags, name) {
			continue
		}
		if err := setFlag(flag, file.Publish[name], filepath.Dir(path)); err != nil {
			return fmt.Errorf("publish: %q %w", name, err)
		}
		set = append(set, "--"+name)
	}
	if len(set) > 0 {
		a.Hint("%s sets %s.", path, strings.Join(set, ", "))
	}
	return nil
}

// goesElsewhere reports whether the command line names another log or destination than the one that a setting is for.
func goesElsewhere(flags *pflag.FlagSet, setting string) bool {
	if setting == "push" || setting == "supersede" {
		return flags.Changed("provenance-store-uri") && !flags.Changed("push")
	}
	return flags.Changed("rekor-url") && (strings.HasPrefix(setting, "rekor-") || strings.HasPrefix(setting, "log-"))
}

func setFlag(flag *pflag.Flag, values []string, dir string) error {
	if _, repeats := flag.Value.(pflag.SliceValue); len(values) > 1 && !repeats {
		return fmt.Errorf("takes one value, and has %d", len(values))
	}
	if len(values) == 0 || slices.ContainsFunc(values, func(value string) bool { return strings.TrimSpace(value) == "" }) {
		return errors.New("has no value; give it one, or remove the line")
	}
	for _, value := range values {
		if err := input.CheckLiteral(value); err != nil {
			return err
		}
		if slices.Contains(locationFlags, flag.Name) {
			value = input.LocationWithin(dir, value)
		}
		if flag.Value.Set(value) != nil { // only a switch can fail
			return fmt.Errorf("is true or false, not %.40q", value)
		}
	}
	return nil
}
