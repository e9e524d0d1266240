package auditcmd

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

const maxFolderFiles = 50_000

// storeAuditFlags are the flags of the audits that may read the store, and so work under its policy.
type storeAuditFlags struct {
	auditFlags
	store command.StoreFlag
}

func (f *storeAuditFlags) register(cmd *cobra.Command) {
	f.auditFlags.register(cmd)
	f.registerState(cmd)
	f.store.Register(cmd)
}

func (a *app) storeAuditor(ctx context.Context, f *storeAuditFlags) (*audit.Auditor, error) {
	policy, _, err := a.StorePolicy(ctx, &f.store, &f.trust)
	if err != nil {
		return nil, err
	}
	return a.auditor(&f.auditFlags, policy)
}

func (a *app) auditStoreCommand() *cobra.Command {
	var f storeAuditFlags
	cmd := &cobra.Command{
		Use:     "store",
		Short:   "Audit every release behind the store's live values",
		Example: "  rvctl audit store --rekor-url https://log.example.com --report audit.html",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			auditor, err := a.storeAuditor(cmd.Context(), &f)
			if err != nil {
				return err
			}
			releases, err := a.liveReleases(cmd.Context(), &f.store, auditor.At)
			if err != nil {
				return err
			}
			if len(releases) == 0 {
				a.Warn("the store has no live values, so there is nothing to audit")
			}
			report, err := auditor.Releases(cmd.Context(), releases...)
			if report != nil {
				report.Audit = "store"
			}
			return a.conclude(&f.auditFlags, report, err)
		},
	}
	f.register(cmd)
	f.trust.RegisterAt(cmd)
	return cmd
}

// liveReleases returns each bundle that stands behind a live value, with those values.
func (a *app) liveReleases(ctx context.Context, where *command.StoreFlag, at time.Time) (releases []audit.Release, err error) {
	where.Required = true
	err = a.WithStore(ctx, where, command.KeepAbsent, func(s *store.Store) error {
		records, err := s.List(ctx, store.Query{At: at})
		if err != nil {
			return err
		}
		index := map[[2]string]int{}
		for _, r := range records {
			key := [2]string{r.Evidence.Bundle, r.Evidence.Publisher}
			if _, ok := index[key]; !ok {
				data, err := s.Bundle(ctx, r.Evidence.Bundle)
				if err != nil {
					return err
				}
				index[key] = len(releases)
				releases = append(releases, audit.Release{Document: audit.Document{Name: r.Evidence.Release(), Data: data}, Insecure: r.Evidence.Insecure})
			}
			releases[index[key]].Stored = append(releases[index[key]].Stored, r.Value)
		}
		return nil
	})
	return releases, err
}

// storedBundles returns the store's bundles of the given payload types, withdrawn ones too.
func (a *app) storedBundles(ctx context.Context, where *command.StoreFlag, payloadTypes ...string) (documents []audit.Document, err error) {
	err = a.WithStore(ctx, where, command.KeepAbsent, func(s *store.Store) error {
		digests, err := s.Bundles(ctx)
		if err != nil {
			return err
		}
		for _, digest := range digests {
			data, err := s.Bundle(ctx, digest)
			if err != nil {
				return err
			}
			b, err := manifest.ParseBundle(data)
			if err != nil {
				return fmt.Errorf("the store's bundle %s: %w", digest, err)
			}
			if slices.Contains(payloadTypes, b.PayloadType) && len(b.Signatures) > 0 {
				documents = append(documents, audit.Document{Name: nameOf(b), Data: data})
			}
		}
		return nil
	})
	return documents, err
}

// nameOf is empty for a release, which a report names by itself once it has verified it.
func nameOf(b *manifest.Bundle) string {
	if b.PayloadType != manifest.RevocationType {
		return ""
	}
	r, err := manifest.ParseRevocation(b.Payload)
	if err != nil {
		return ""
	}
	return "the revocation of " + cmp.Or(r.Release.String(), r.Revokes)
}

// readDocuments reads each source. Of a folder it reads the files, at any depth, whose names end as given.
func (a *app) readDocuments(ctx context.Context, sources []string, suffix string) (named, found []audit.Document, err error) {
	for _, source := range sources {
		if !input.IsFolder(source) {
			data, err := a.Fetch(ctx, source)
			if err != nil {
				return nil, nil, err
			}
			named = append(named, audit.Document{Name: source, Data: data})
			continue
		}
		before := len(found)
		// The final separator has WalkDir follow a link to a folder.
		if err := filepath.WalkDir(source+string(filepath.Separator), func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, suffix) || entry.IsDir() {
				return err
			}
			if len(found) == maxFolderFiles {
				return fmt.Errorf("%s holds more than the limit of %d files", source, maxFolderFiles)
			}
			data, err := input.ReadFile(path)
			found = append(found, audit.Document{Name: path, Data: data})
			return err
		}); err != nil {
			return nil, nil, err
		}
		if len(found) == before {
			a.Warn("%s holds no file named *%s", source, suffix)
		}
	}
	return named, found, nil
}
