package auditcmd

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/manifest"
)

const scanProgressEvery = 5 * time.Second

func (a *app) auditSignerCommand() *cobra.Command {
	var f storeAuditFlags
	var options audit.SignerOptions
	var known []string
	cmd := &cobra.Command{
		Use:   "signer",
		Short: "Find log entries by a publisher's key or identity that no known bundle explains",
		Long: `Find every log entry made with a publisher's key or identity, and fail if one
signs no known release, revocation or statement: the sign of a stolen key.

Known are the bundles that --known names, or else those in the store. Give
--store as well to count both.`,
		Example: "  rvctl audit signer --publisher platform --known releases/ --rekor-url https://log.example.com",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			auditor, err := a.storeAuditor(cmd.Context(), &f)
			if err != nil {
				return err
			}
			if options.Known, err = a.knownDocuments(cmd.Context(), &f.store, known); err != nil {
				return err
			}
			if len(options.Known) == 0 {
				a.Warn("no bundle is known, so none of the signers' entries can be explained; name the real ones with --known")
			}
			last := time.Now()
			options.Progress = func(done, total uint64) {
				if time.Since(last) >= scanProgressEvery {
					last = time.Now()
					a.Hint("Read %d of %d entries.", done, total)
				}
			}
			report, err := auditor.Signer(cmd.Context(), options)
			return a.conclude(&f.auditFlags, report, err)
		},
	}
	cmd.Flags().StringArrayVar(&options.Publishers, "publisher", nil, "look only for the policy's publisher `NAME`; repeatable")
	cmd.Flags().StringArrayVar(&known, "known", nil, "expect the bundles in this folder or `SOURCE`; repeatable")
	cmd.Flags().BoolVar(&options.Rescan, "rescan", false, "read the log from its start, not from where the last scan stopped")
	f.register(cmd)
	return cmd
}

func (a *app) knownDocuments(ctx context.Context, where *command.StoreFlag, sources []string) ([]audit.Document, error) {
	known, found, err := a.readDocuments(ctx, sources, ".json")
	if err != nil {
		return nil, err
	}
	for _, document := range found { // passing over a file can only leave more unexplained
		if _, err := manifest.ParseBundles(document.Data); err == nil {
			known = append(known, document)
		}
	}
	if len(sources) > 0 && where.Location == "" {
		return known, nil
	}
	stored, err := a.storedBundles(ctx, where, manifest.ReleaseType, manifest.RevocationType, manifest.StatementType)
	return append(known, stored...), err
}
