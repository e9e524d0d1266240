package publishcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/verify"
)

func (a *app) revokeCommand() *cobra.Command {
	var f publishFlags
	var reason, id, version string
	cmd := &cobra.Command{
		Use:   "revoke [BUNDLE] --reason TEXT",
		Short: "Sign and log a revocation of a release",
		Long: `Sign and log a revocation of a release. It travels like a release.

A store that imports it withdraws the release's values, and refuses it ever after.`,
		Example: "  rvctl revoke " + repository.ReleaseFile + ` --reason 'CVE-2026-1234' --out revoked
  rvctl revoke --artifact-id proxy --artifact-version 1.4.0 --reason 'CVE-2026-1234' \
    --push oci://registry.example/reference-values`,
		Args: command.Operands(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if strings.TrimSpace(reason) == "" {
				return errors.New("say why, with --reason TEXT; stores keep it on record")
			}
			idInFile, err := a.followFile(cmd.Flags(), &f)
			if err != nil {
				return err
			}
			if len(args) == 0 {
				id = cmp.Or(id, idInFile)
			}
			revoked, err := a.toRevoke(cmd.Context(), &f, args, id, version)
			if err != nil {
				return err
			}
			if revoked.revocation != nil {
				return fmt.Errorf("%s: is a revocation, which cannot be taken back; release a new version", args[0])
			}
			d := &document{release: manifest.Release{ID: revoked.release.ID, Version: revoked.release.Version}}
			d.revocation = &manifest.Revocation{Revokes: revoked.bundle.Digest(), Release: d.release, Reason: reason}
			d.bundle = &manifest.Bundle{PayloadType: manifest.RevocationType}
			if d.bundle.Payload, err = d.revocation.Marshal(); err != nil {
				return err
			}
			p, err := a.preparePublication(cmd.Context(), &f)
			if err != nil {
				return err
			}
			p.revokes, p.foundInRepository = revoked.bundle, len(args) == 0
			dir := cmp.Or(f.out, defaultOut(d.release, d.revocation.Revokes))
			result, err := p.run(cmd.Context(), d.bundle, filepath.Join(dir, repository.RevocationFile), false)
			if err != nil {
				return err
			}
			a.printDocument(d)
			return a.printPublished(d, result)
		},
	}
	cmd.Flags().StringVar(&reason, "reason", "", "why the release is revoked, as `TEXT` that stores keep")
	cmd.Flags().StringVar(&id, "artifact-id", "", "in place of BUNDLE: the `ID` of a release in the repository of --push (default the release file's)")
	cmd.Flags().StringVar(&version, "artifact-version", "", "that release's `VERSION`")
	f.registerFile(cmd)
	f.register(cmd, "write to `DIR` (default rv-release-ID-VERSION)")
	return cmd
}

func (a *app) toRevoke(ctx context.Context, f *publishFlags, args []string, id, version string) (*document, error) {
	switch id, version = strings.TrimSpace(id), strings.TrimSpace(version); {
	case len(args) == 1 && id+version == "":
		return a.readDocument(ctx, args[0])
	case len(args) == 1 || id == "" || version == "" || f.repository == "":
		return nil, errors.New("say what to revoke: either a BUNDLE, or --artifact-id and --artifact-version with --push REPOSITORY")
	}
	from, err := oci.OpenRepository(f.repository)
	if err != nil {
		return nil, fmt.Errorf("--push: %w", err)
	}
	d := &document{}
	if d.bundle, err = repository.Find(ctx, from, id, version); err != nil {
		return nil, err
	}
	return d, d.parse()
}

// warnOfOtherRevoker catches a forgotten --sign-key, with which stores would record the revocation and keep the release.
func (p *publication) warnOfOtherRevoker() {
	if p.revokes == nil {
		return
	}
	signer := p.publisher.Signer.ID()
	if ids := signers.OfBundle(p.revokes); len(ids) > 0 && !slices.Contains(ids, signers.ID(signer)) {
		p.Warn("%s did not sign this release, and %s did; the revocation withdraws it only where the trust policy makes them one publisher",
			signer, verify.Signer(ids[0]))
	}
}
