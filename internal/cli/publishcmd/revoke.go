package publishcmd

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func (a *app) revokeCommand() *cobra.Command {
	var f publishFlags
	var reason string
	cmd := &cobra.Command{
		Use:   "revoke BUNDLE --reason TEXT",
		Short: "Sign and log a revocation of a release",
		Long: `Sign and log a revocation of a release. It travels like a release.

A store that imports it withdraws the release's values, and refuses it ever after.`,
		Example: "  rvctl revoke " + command.BundleFile + " --reason 'CVE-2026-1234' --out revoked",
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if strings.TrimSpace(reason) == "" {
				return errors.New("say why, with --reason TEXT; stores keep it on record")
			}
			revoked, err := a.readDocument(cmd.Context(), args[0])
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
			p.revokes = revoked.bundle
			dir := cmp.Or(f.out, defaultOut(d.release, d.revocation.Revokes))
			result, err := p.run(cmd.Context(), d.bundle, filepath.Join(dir, revocationFile), false)
			if err != nil {
				return err
			}
			a.printDocument(d)
			return a.printPublished(d, result)
		},
	}
	cmd.Flags().StringVar(&reason, "reason", "", "why the release is revoked, as `TEXT` that stores keep")
	f.register(cmd, "write to `DIR` (default rv-release-ID-VERSION)")
	return cmd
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
