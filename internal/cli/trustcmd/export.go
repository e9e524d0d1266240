package trustcmd

import (
	"bytes"
	"cmp"
	"crypto"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
)

func (a *app) trustExportCommand() *cobra.Command {
	var keyFile, publisher string
	cmd := &cobra.Command{
		Use:   "export DIR",
		Short: "Write what a verifier needs to trust this home's key and log",
		Long: `Write trust.yaml, signer.pub and trusted_root.json for this home's own key and log.

They hold nothing secret. Carry them to the verifier by a way that it trusts.`,
		Example: "  rvctl trust export trust/\n  rvctl trust export trust/ --key release.pub --publisher platform",
		Args:    command.Operands(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			public, err := a.exportedKey(keyFile)
			if err != nil {
				return err
			}
			_, log, err := a.OwnLog()
			if err != nil {
				return err
			}
			key, keyErr := pki.PublicPEM(public)
			fingerprint, fingerprintErr := pki.Fingerprint(public)
			root, rootErr := trustroot.ForLog(log.Log())
			if err := cmp.Or(keyErr, fingerprintErr, rootErr); err != nil {
				return err
			}
			name := command.PublisherOfKey(fingerprint)
			if publisher != "" {
				name = strconv.Quote(publisher) // YAML has Go's escapes
			}
			paths, err := writeNewFiles(args[0], []namedFile{
				{"signer.pub", key},
				{"trusted_root.json", root},
				{"trust.yaml", command.OwnPolicy(name, "signer.pub", "trusted_root.json")},
			})
			switch {
			case err != nil:
				return err
			case a.JSON:
				return a.PrintJSON(map[string]string{"key": paths[0], "trustedRoot": paths[1], "policy": paths[2]})
			}
			for _, path := range paths {
				a.Line("%s", path)
			}
			a.Hint("On the verifier: rvctl import --trust %s BUNDLE", printable.ShellWord(paths[2]))
			return nil
		},
	}
	cmd.Flags().StringVar(&keyFile, "key", "", "export the public key in this `PEM` file, in place of the home's")
	cmd.Flags().StringVar(&publisher, "publisher", "", "the publisher's `NAME`, which must outlast a change of key (default from the key)")
	return cmd
}

// exportedKey is the key in a file, or else the home's own.
func (a *app) exportedKey(path string) (crypto.PublicKey, error) {
	if path != "" {
		return input.ParseFile(path, pki.ParsePublic)
	}
	dir, _, err := a.OwnLog()
	if err != nil {
		return nil, err
	}
	signer, err := a.OwnSigner(dir)
	if err != nil {
		return nil, err
	}
	return signer.PublicKey(), nil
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
