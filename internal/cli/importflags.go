package cli

import (
	"context"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// importFlags are the flags of every command that verifies values into the store.
type importFlags struct {
	trust   trustFlags
	store   storeFlag
	options store.ImportOptions
}

func (f *importFlags) register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.options.AllowRollback, "allow-rollback", false, "admit a release that a refresh has superseded")
	cmd.Flags().BoolVar(&f.options.DryRun, "dry-run", false, "print what would change, and change nothing")
	f.store.register(cmd)
	f.trust.register(cmd)
	f.trust.registerInsecure(cmd)
}

const operationUsage = "the `OPERATION`: add, or refresh to replace the release's other versions"

// importUnder starts an import under a policy, which is nil for unsigned values.
func (a *app) importUnder(f *importFlags, policy *verify.Policy) *site.Import {
	return &site.Import{
		Policy: policy, Options: f.trust.weakerModes(), Store: f.options,
		Fetch: a.fetch, Warn: func(message string) { a.warn("%s", message) },
	}
}

// newImport starts an import under the store's policy.
func (a *app) newImport(ctx context.Context, f *importFlags) (*site.Import, error) {
	policy, _, err := a.storePolicy(ctx, &f.store, &f.trust)
	return a.importUnder(f, policy), err
}

// commit stores an import.
func (a *app) commit(ctx context.Context, where *storeFlag, im *site.Import) (result site.Imported, err error) {
	err = a.withStore(ctx, where, !im.Store.DryRun, func(s *store.Store) error {
		result, err = im.Commit(ctx, s)
		return err
	})
	return result, err
}

// homeAuditor returns an auditor with the home's log and state. It is of use even with the error that there is no home.
func (a *app) homeAuditor(policy *verify.Policy) (*audit.Auditor, error) {
	dir, err := a.home()
	auditor := &audit.Auditor{Policy: policy, StateFile: dir.Path(filepath.Join("audit", "state.json"))}
	if err == nil && !missing(filepath.Join(dir.Log(), "checkpoint")) {
		auditor.OwnLog = dir.Log()
	}
	if user, err := os.UserHomeDir(); err == nil {
		auditor.ScriptStateDir = filepath.Join(user, ".cache", "trustee-rekor-audit")
	}
	return auditor, err
}
