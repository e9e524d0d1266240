package trustcmd

import (
	"cmp"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/sigstore/tufroot"
)

func (a *app) trustUpdateCommand() *cobra.Command {
	var repository command.TUFFlags
	var out string
	cmd := &cobra.Command{
		Use:   "update",
		Short: "Fetch Sigstore's trusted root, or a private one, through TUF",
		Long: `Fetch trusted_root.json, and the signing configs if there are any, from a TUF
repository. The verifying commands use that root with --sigstore, and never fetch it.`,
		Example: `  rvctl trust update
  rvctl trust update --tuf-url https://tuf.example --tuf-root 1.root.json --out roots`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := a.Home()
			if err != nil {
				return err
			}
			update, err := repository.Fetch(cmd.Context(), dir.TUF())
			if err != nil {
				return err
			}
			saved, err := update.Save(cmp.Or(out, string(dir)), dir.LogKey())
			if err != nil {
				return err
			}
			return a.printUpdate(update, saved, out == "")
		},
	}
	flags := cmd.Flags()
	repository.Register(flags, "")
	flags.StringVarP(&out, "out", "o", "", "write the files in `DIR` (default the home)")
	return cmd
}

func (a *app) printUpdate(update *tufroot.Update, saved tufroot.Saved, inHome bool) error {
	if a.JSON {
		return a.PrintJSON(struct {
			tufroot.Saved
			RootVersion int64     `json:"tufRootVersion"`
			Expires     time.Time `json:"tufExpires"`
		}{saved, update.RootVersion, update.Expires})
	}
	rows := [][]string{{"trusted root", saved.TrustedRoot}}
	if saved.SigningConfig != "" {
		rows = append(rows, []string{"signing config", saved.SigningConfig})
	}
	if saved.SigningConfigV2 != "" {
		rows = append(rows, []string{"for Rekor v2", saved.SigningConfigV2})
	}
	a.Table(rows)
	if inHome {
		a.Hint("--key and --certificate-identity now use this root. A trust policy uses it with --sigstore, or once it is listed under trustedRoots.")
	} else {
		a.Hint("To use this root, give it as --trusted-root or list it under trustedRoots in a trust policy.")
	}
	return nil
}
