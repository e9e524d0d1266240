package publishcmd

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/repository"
)

func (a *app) signCommand() *cobra.Command {
	var f publishFlags
	var artifacts []string
	cmd := &cobra.Command{
		Use:   "sign BUNDLE",
		Short: "Add one more signer to a bundle, logged",
		Long: `Show what a bundle holds, and add one more signer to it, logged.

Your signature vouches for the values. With --artifact, they are measured again first.`,
		Example: "  rvctl sign " + repository.ReleaseFile + " --sign-key qa.key --artifact proxy=bin/proxy",
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, source := cmd.Context(), args[0]
			supersede := f.supersede // the file's is for new releases, and this may be an old one or a revocation
			if _, err := a.followFile(cmd.Flags(), &f); err != nil {
				return err
			}
			f.supersede = supersede
			d, err := a.readDocument(ctx, source)
			if err != nil {
				return err
			}
			path, err := signedPath(source, f.out, d)
			if err != nil {
				return err
			}
			if d.revocation == nil && hasExpired(d.release) {
				return fault.Refuse("expired", "%s: the release expired at %s, so no verifier would take it", source, printable.Time(d.release.Expires))
			}
			p, err := a.preparePublication(ctx, &f)
			if err != nil {
				return err
			}
			a.printDocument(d)
			names, err := a.MeasureAgain(ctx, d.manifest, artifacts)
			if err != nil {
				return err
			}
			if len(names) > 0 {
				a.Hint("Measured again, with the same result: %s.", strings.Join(names, ", "))
			}
			result, err := p.run(ctx, d.bundle, path, true)
			if err != nil {
				return err
			}
			return a.printPublished(d, result)
		},
	}
	command.RegisterArtifacts(cmd, &artifacts)
	f.registerFile(cmd)
	f.register(cmd, "write the bundle to `DIR`, instead of in its place")
	f.registerSupersede(cmd)
	return cmd
}

func signedPath(source, out string, d *document) (string, error) {
	path := strings.TrimPrefix(source, "file://")
	switch {
	case out != "" && d.revocation != nil:
		return filepath.Join(out, repository.RevocationFile), nil
	case out != "":
		return filepath.Join(out, repository.ReleaseFile), nil
	case path == "-" || strings.Contains(path, "://"):
		return "", fmt.Errorf("%s is no file to write back to; use --out DIR", source)
	case !isWholeBundle(path):
		return "", fmt.Errorf("%s is not a release bundle, and would be replaced by one; use --out DIR", source)
	}
	return filepath.EvalSymlinks(path) // replace the file, not a link to it
}

// isWholeBundle tells our bundles and the release script's from the other shapes
// that can be read, such as a bare manifest, an envelope or a Sigstore bundle.
func isWholeBundle(path string) bool {
	var outline struct {
		Envelope  jsontext.Value `json:"dsseEnvelope"`
		MediaType string         `json:"mediaType"`
	}
	text, err := input.ReadText(path)
	return err == nil && input.JSON(text, &outline) == nil && outline.Envelope != nil && outline.MediaType == ""
}
