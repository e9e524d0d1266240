package trustcmd

import (
	"cmp"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/sigstore/tufroot"
)

func (a *app) trustUpdateCommand() *cobra.Command {
	var repository tufroot.Repository
	var out string
	cmd := &cobra.Command{
		Use:   "update",
		Short: "Fetch Sigstore's trusted root, or a private one, through TUF",
		Long: `Fetch trusted_root.json, and the signing config if there is one, from a TUF
repository. No other command uses TUF: they read the files that this one writes.`,
		Example: `  rvctl trust update
  rvctl trust update --tuf-url https://tuf.example --tuf-root 1.root.json --out roots`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if repository.RootFile != "" && !cmd.Flag("tuf-url").Changed {
				return errors.New("--tuf-root needs --tuf-url, the repository that it is the root of")
			}
			dir, err := a.Home()
			if err != nil {
				return err
			}
			repository.StateDir = dir.Path("tuf")
			update, err := tufroot.Fetch(cmd.Context(), repository)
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
	flags.StringVar(&repository.Location, "tuf-url", tufroot.PublicRepository, "the repository's `URL`, or a folder with a copy of it")
	flags.StringVar(&repository.RootFile, "tuf-root", "", "trust the repository by the TUF root in `FILE` (default Sigstore's, which is built in)")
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
	a.Table(rows)
	if inHome {
		a.Hint("--key and --certificate-identity now use this root. A trust policy uses it once it is listed under trustedRoots.")
	} else {
		a.Hint("To use this root, give it as --trusted-root or list it under trustedRoots in a trust policy.")
	}
	return nil
}
