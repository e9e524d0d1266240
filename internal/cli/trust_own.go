package cli

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/home"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/keyfile"
	"github.com/rvctl/rvctl/internal/trustroot"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/release"
)

// ownLog opens the home's log, and first creates the home and the log's key.
func (a *app) ownLog() (home.Dir, *rekor.Embedded, error) {
	dir, err := a.home()
	if err != nil {
		return "", nil, err
	}
	if err := dir.Make(); err != nil {
		return "", nil, err
	}
	log, err := rekor.OpenEmbedded(dir.Log(), dir.LogKey())
	return dir, log, err
}

func (a *app) ownSigner(dir home.Dir) (*release.Signer, error) {
	key, created, err := keyfile.Ensure(dir.SigningKey(), keyfile.NewP256)
	if err != nil {
		return nil, err
	}
	if created {
		a.hint("Created the signing key %s; keep it safe.", dir.SigningKey())
	}
	return release.NewSigner(key)
}

// ownPolicy is the policy for a home's key and log. The publisher is named after
// the key, because a store takes two publishers of one name for the same.
func ownPolicy(signer *release.Signer, key, root string) []byte {
	return fmt.Appendf(nil, `version: 1
trustedRoots:
  - %s
publishers:
  - name: signer-%.12s
    keys:
      - %s
    # names: ["pcr*"]   # the store names that it may set; default all
`, root, strings.TrimPrefix(signer.ID().Key, "sha256:"), key)
}

// ensureOwnPolicy writes the home's policy if it has none. The key and the root
// stand inside it, so that it is one file, which appears whole or not at all.
func (a *app) ensureOwnPolicy(dir home.Dir, signer *release.Signer, root []byte) error {
	if !missing(dir.TrustPolicy()) {
		return nil
	}
	key, err := keyfile.PublicPEM(signer.PublicKey())
	if err != nil {
		return err
	}
	block := func(text []byte, indent string) string {
		return strings.ReplaceAll("|\n"+string(bytes.TrimSpace(text)), "\n", "\n"+indent)
	}
	err = atomicfile.Create(dir.TrustPolicy(), ownPolicy(signer, block(key, "        "), block(root, "    ")), 0o644)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err == nil {
		a.hint("Wrote %s, which trusts that key and the home's log.", dir.TrustPolicy())
	}
	return err
}

func (a *app) trustExportCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "export DIR",
		Short: "Write what a verifier needs to trust this home's key and log",
		Long: `Write trust.yaml, signer.pub and trusted_root.json for this home's own key and log.

They hold nothing secret. Carry them to the verifier by a way that it trusts.`,
		Example: "  rvctl trust export trust/",
		Args:    operands(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			dir, log, err := a.ownLog()
			if err != nil {
				return err
			}
			signer, err := a.ownSigner(dir)
			if err != nil {
				return err
			}
			key, keyErr := keyfile.PublicPEM(signer.PublicKey())
			root, rootErr := trustroot.ForLog(log.Log())
			if err := cmp.Or(keyErr, rootErr); err != nil {
				return err
			}
			paths, err := writeNewFiles(args[0], []namedFile{
				{"signer.pub", key},
				{"trusted_root.json", root},
				{"trust.yaml", ownPolicy(signer, "signer.pub", "trusted_root.json")},
			})
			switch {
			case err != nil:
				return err
			case a.json:
				return a.printJSON(map[string]string{"key": paths[0], "trustedRoot": paths[1], "policy": paths[2]})
			}
			for _, path := range paths {
				a.line("%s", path)
			}
			a.hint("On the verifier: rvctl import --trust %s BUNDLE", shellWord(paths[2]))
			return nil
		},
	}
}

type namedFile struct {
	name string
	data []byte
}

// writeNewFiles writes nothing if any of the files exists with other content.
func writeNewFiles(dir string, files []namedFile) (paths []string, err error) {
	for _, file := range files {
		path := filepath.Join(dir, file.name)
		if have, err := input.ReadFile(path); err == nil && !bytes.Equal(have, file.data) {
			return nil, fmt.Errorf("%s exists with other content; remove it, or export to another folder", path)
		}
		paths = append(paths, path)
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	for i, file := range files {
		if err := atomicfile.Write(paths[i], file.data, 0o644); err != nil {
			return nil, err
		}
	}
	return paths, nil
}
