// Package initcmd holds the commands that start a publisher from nothing: init and key generate.
package initcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/appraisecmd"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/printable"
)

type app struct{ *command.Env }

// Commands returns the package's commands.
func Commands(env *command.Env) []*cobra.Command {
	a := &app{env}
	return []*cobra.Command{a.initCommand(), command.Group("key", "Make a key pair", a.generateCommand())}
}

// initResult is what init prints with --json.
type initResult struct {
	File string `json:"file"`
	TEE  string `json:"tee"`
	// Copied are the names whose values came from the evidence.
	Copied []string `json:"copied"`
}

func (a *app) initCommand() *cobra.Command {
	var evidence appraisecmd.Evidence
	var id, out string
	cmd := &cobra.Command{
		Use:   "init --tee TEE [--evidence FILE]",
		Short: "Write a release file with the names that a TEE's policies need",
		Long: `Write a commented release file with the names that a TEE's policies need.

With --evidence, rvctl checks the evidence's signature and copies its values. The
file then admits guests like that one, so take it from a guest that you trust.`,
		Example: "  rvctl init --tee snp\n  rvctl init --evidence report.bin --certs vcek.der",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			path, err := filepath.Abs(out)
			if err != nil {
				return err
			}
			text, result, err := a.releaseFile(cmd.Context(), &evidence, cmp.Or(id, filepath.Base(filepath.Dir(path))))
			if err != nil {
				return err
			}
			if err := atomicfile.Create(out, []byte(text), 0o644); errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s exists; move it away, or name another file with --out", out)
			} else if err != nil {
				return err
			}
			result.File = out
			return a.printInit(result, evidence.Path())
		},
	}
	flags := cmd.Flags()
	evidence.Register(flags)
	flags.Lookup("evidence").Usage = "copy the values of the trusted guest whose evidence is in `FILE`"
	flags.StringVar(&id, "artifact-id", "", "the release's `ID` (default the folder's name)")
	flags.StringVarP(&out, "out", "o", command.ReleaseFileName, "write to `FILE`")
	return cmd
}

func (a *app) releaseFile(ctx context.Context, evidence *appraisecmd.Evidence, id string) (text string, result initResult, err error) {
	var attesters []*appraise.Attester
	switch {
	case evidence.Path() != "":
		attesters, err = evidence.Verify(ctx, a.Stdin)
	case evidence.TEE() == "":
		err = errors.New("name the kind of guest with --tee, or give its --evidence; the TEEs are " + strings.Join(appraise.TEEs(), ", "))
	default:
		_, err = appraise.BuiltinSource(evidence.TEE())
	}
	if err != nil {
		return "", result, err
	}
	tees := appraise.TEEs() // an older name is the same without dashes
	tee := tees[slices.IndexFunc(tees, func(name string) bool {
		return evidence.TEE() == name || evidence.TEE() == strings.ReplaceAll(name, "-", "")
	})]
	result.TEE = tee
	g := guests[tee]
	if attesters == nil {
		return g.blankFile(tee, id), result, nil
	}
	values, debug, err := g.claimedValues(ctx, attesters)
	if err != nil {
		return "", result, err
	}
	if tee == "nvidia" {
		a.Warn("these versions are enough for a token of NVIDIA's service; for a device's own report, also release the RIMs that the file's comments show")
	} else if debug {
		a.Warn("this guest can be debugged or migrated; the built-in policy affirms no such guest, whatever its values")
	}
	for _, v := range values {
		result.Copied = append(result.Copied, v.name)
		if names.Lookup(v.name).Role == names.Launch && strings.Trim(v.claims[0], `"0`) == "" {
			a.Warn("%s is all zeros: this guest measured nothing into it, so it does not tell one image from another", v.name)
		}
	}
	return g.filledFile(tee, id, evidence.Path(), values), result, nil
}

func (a *app) printInit(r initResult, evidence string) error {
	if evidence != "" {
		a.Say("", fmt.Sprintf("Copied %s from %s, including the software's hashes. Nothing was measured: release them only if you trust that guest.",
			printable.Count(len(r.Copied), "value"), evidence))
	}
	if a.JSON {
		return a.PrintJSON(r)
	}
	if evidence == "" {
		a.Line("Wrote %s for %s guests. Fill in its paths and its empty values.", r.File, r.TEE)
	} else {
		a.Line("Wrote %s for %s guests.", r.File, r.TEE)
	}
	if r.File == command.ReleaseFileName {
		a.Next("release --dry-run")
	} else {
		a.Next("release --dry-run -f " + printable.ShellWord(r.File))
	}
	return nil
}
