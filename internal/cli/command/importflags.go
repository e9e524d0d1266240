package command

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

// ImportFlags are the flags of every command that verifies values into the store.
type ImportFlags struct {
	Trust   TrustFlags
	Store   StoreFlag
	Options store.ImportOptions
}

// Register adds the flags.
func (f *ImportFlags) Register(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.Options.AllowRollback, "allow-rollback", false, "admit a release that a refresh has superseded")
	cmd.Flags().BoolVar(&f.Options.DryRun, "dry-run", false, "print what would change, and change nothing")
	f.Store.Register(cmd)
	f.Trust.Register(cmd)
	f.Trust.RegisterInsecure(cmd)
}

// OperationUsage is the help of --operation.
const OperationUsage = "the `OPERATION`: add, or refresh to replace the release's other versions"

// ImportUnder starts an import under a policy, which is nil for unsigned values.
func (a *Env) ImportUnder(f *ImportFlags, policy *verify.Policy) *site.Import {
	return &site.Import{
		Policy: policy, Options: f.Trust.weakerModes(), Store: f.Options,
		Fetch: a.Fetch, Warn: func(message string) { a.Warn("%s", message) },
	}
}

// NewImport starts an import under the store's policy.
func (a *Env) NewImport(ctx context.Context, f *ImportFlags) (*site.Import, error) {
	policy, _, err := a.StorePolicy(ctx, &f.Store, &f.Trust)
	return a.ImportUnder(f, policy), err
}

// Commit stores an import.
func (a *Env) Commit(ctx context.Context, where *StoreFlag, im *site.Import) (result site.Imported, err error) {
	err = a.WithStore(ctx, where, !im.Store.DryRun, func(s *store.Store) error {
		result, err = im.Commit(ctx, s)
		return err
	})
	return result, err
}

// HomeAuditor returns an auditor with the home's log and state. It is of use even with the error that there is no home.
func (a *Env) HomeAuditor(policy *verify.Policy) (*audit.Auditor, error) {
	dir, err := a.Home()
	auditor := &audit.Auditor{Policy: policy, StateFile: dir.AuditState()}
	if err == nil && !(LogFlags{}).IsNew(dir) {
		auditor.OwnLog = dir.Log()
	}
	if user, err := os.UserHomeDir(); err == nil {
		auditor.ScriptStateDir = filepath.Join(user, ".cache", "trustee-rekor-audit")
	}
	return auditor, err
}

// OnlyUsage is the help of --only.
const OnlyUsage = "take only the releases that fit `ID[@RANGE]`, such as 'guest-*' or 'guest@>=1.2,<2'; repeatable"
