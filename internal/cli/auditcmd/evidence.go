package auditcmd

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
)

func (a *app) auditEvidenceCommand() *cobra.Command {
	var f auditFlags
	cmd := &cobra.Command{
		Use:   "evidence FILE",
		Short: "Check the evidence of a fork or a rollback that an audit saved",
		Long: `Check the evidence of a fork or a rollback that an audit saved. Exit status 0
means that the evidence holds, and so that the log misbehaved.

A fork needs only the file and the log's key. A rollback also needs --rekor-url,
because checkpoints do not say which of them came later.`,
		Example: "  rvctl audit evidence fork-1a2b3c4d5e6f.json --trusted-root trusted_root.json",
		Args:    command.Operands(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			f.stateFile = os.DevNull // it has no state, and so needs no home
			auditor, err := a.logAuditor(cmd.Context(), &f)
			if err != nil {
				return err
			}
			data, err := a.Fetch(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			report, err := auditor.Evidence(cmd.Context(), audit.Document{Name: args[0], Data: data})
			return a.conclude(&f, report, err)
		},
	}
	f.register(cmd)
	return cmd
}
