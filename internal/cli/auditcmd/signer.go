package auditcmd

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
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
signs no known release, revocation, index or statement: the sign of a stolen key.

Known is what --known names. Without it, or with --store as well, the store's
bundles are known, and what lies in the trust policy's repositories.`,
		Example: "  rvctl audit signer --publisher platform --known releases/ --rekor-url https://log.example.com",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			auditor, err := a.storeAuditor(cmd.Context(), &f)
			if err != nil {
				return err
			}
			if options.Known, err = a.knownDocuments(cmd.Context(), &f.store, auditor.Policy, known); err != nil {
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
	cmd.Flags().StringArrayVar(&known, "known", nil, "expect the bundles in this folder, repository or `SOURCE`; repeatable")
	cmd.Flags().BoolVar(&options.Rescan, "rescan", false, "read the log from its start, not from where the last scan stopped")
	f.register(cmd)
	return cmd
}

func (a *app) knownDocuments(ctx context.Context, where *command.StoreFlag, policy *verify.Policy, sources []string) ([]audit.Document, error) {
	withStore := len(sources) == 0 || where.Location != ""
	for _, publisher := range policy.Publishers() {
		if withStore {
			sources = append(sources, publisher.Rule().Repositories...)
		}
	}
	var known []audit.Document
	var others []string
	for _, source := range sources {
		r, err := oci.OpenRepository(source)
		if err != nil {
			others = append(others, source)
			continue
		}
		found, err := site.KnownIn(ctx, r, policy, func(message string) { a.Warn("%s", message) })
		if known = append(known, found...); err != nil {
			return nil, err
		}
	}
	named, found, err := a.readDocuments(ctx, others, ".json")
	if known = append(known, named...); err != nil {
		return nil, err
	}
	for _, document := range found { // passing over a file can only leave more unexplained
		if _, err := manifest.ParseBundles(document.Data); err == nil {
			known = append(known, document)
		}
	}
	if !withStore {
		return known, nil
	}
	stored, err := a.storedBundles(ctx, where, manifest.ReleaseType, manifest.RevocationType, manifest.StatementType)
	if err != nil {
		return nil, err
	}
	err = a.WithStore(ctx, where, command.KeepAbsent, func(s *store.Store) error {
		sources, err := s.Sources(ctx)
		for _, source := range sources {
			if source.Repository != nil && err == nil {
				var index audit.Document
				index.Data, err = s.Bundle(ctx, source.Repository.Bundle)
				known = append(known, index)
			}
		}
		return err
	})
	return append(known, stored...), err
}
