package auditcmd

import (
	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
)

func (a *app) auditLogCommand() *cobra.Command {
	var f auditFlags
	var w watchFlags
	cmd := &cobra.Command{
		Use:   "log",
		Short: "Check that a log has only grown since it was last seen",
		Example: `  rvctl audit log --rekor-url https://log.example.com --trusted-root trusted_root.json
  rvctl audit log --watch 5m --metrics-address 127.0.0.1:9464`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			auditor, err := a.logAuditor(cmd.Context(), &f)
			if err != nil {
				return err
			}
			return a.runOrWatch(cmd.Context(), "log", &f, &w, auditor.Log)
		},
	}
	w.register(cmd)
	f.register(cmd)
	f.registerState(cmd)
	return cmd
}
