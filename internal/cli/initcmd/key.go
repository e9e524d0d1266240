package initcmd

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

var keyTypes = map[string]func() (crypto.Signer, error){"p256": pki.NewP256, "ed25519": pki.NewEd25519}

// KeyTypes lists the words of key generate --type.
func KeyTypes() []string { return slices.Sorted(maps.Keys(keyTypes)) }

// keyPair is what key generate prints with --json.
type keyPair struct {
	Private     string `json:"privateKey"`
	Public      string `json:"publicKey"`
	Fingerprint string `json:"fingerprint"`
	Encrypted   bool   `json:"encrypted"`
}

func (a *app) generateCommand() *cobra.Command {
	var keyType string
	var password command.KeyFlags
	cmd := &cobra.Command{
		Use:   "generate NAME",
		Short: "Write a new private key to NAME.key, and its public key to NAME.pub",
		Long: `Write a new private key to NAME.key, and its public key to NAME.pub. Neither may exist.

A p256 key signs for every log. A log's own key and an admin key for Trustee must
be ed25519. Given a password, rvctl encrypts the private key as cosign does.`,
		Example: "  rvctl key generate release\n  rvctl key generate log --type ed25519",
		Args:    command.Operands(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			generate, known := keyTypes[keyType]
			if !known {
				return input.Unknown("--type", keyType, KeyTypes())
			}
			secret, _, err := a.GivenPassword(&password)
			if err != nil {
				return err
			} else if password.PasswordFile != "" && len(secret) == 0 {
				return fmt.Errorf("%s: is empty; put the password in it, or leave out --password-file", password.PasswordFile)
			}
			pair, err := writeKeyPair(args[0], generate, secret)
			if err != nil {
				return err
			}
			return a.printKeyPair(pair)
		},
	}
	cmd.Flags().StringVar(&keyType, "type", "p256", "the `TYPE` of key: p256 or ed25519")
	cmd.Flags().StringVar(&password.PasswordFile, "password-file", "", "encrypt with the password in `FILE` (default "+command.PasswordVariables+", or none)")
	return cmd
}

// writeKeyPair writes both files or neither.
func writeKeyPair(name string, generate func() (crypto.Signer, error), password []byte) (*keyPair, error) {
	if name = strings.TrimSuffix(name, ".key"); strings.TrimSpace(name) == "" || strings.HasSuffix(name, "/") {
		return nil, errors.New("the key needs a name, such as: rvctl key generate release")
	}
	key, err := generate()
	if err != nil {
		return nil, err
	}
	private, privateErr := pki.PrivatePEM(key, password)
	public, publicErr := pki.PublicPEM(key.Public())
	fingerprint, fingerprintErr := pki.Fingerprint(key.Public())
	if err := cmp.Or(privateErr, publicErr, fingerprintErr); err != nil {
		return nil, err
	}
	pair := &keyPair{name + ".key", name + ".pub", fingerprint, len(password) > 0}
	if err := createKeyFile(pair.Private, private, 0o600); err != nil {
		return nil, err
	}
	if err := createKeyFile(pair.Public, public, 0o644); err != nil {
		return nil, errors.Join(err, os.Remove(pair.Private))
	}
	return pair, nil
}

func createKeyFile(path string, data []byte, perm fs.FileMode) error {
	err := atomicfile.Create(path, data, perm)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and rvctl never replaces a key; choose another name", path)
	}
	return err
}

func (a *app) printKeyPair(pair *keyPair) error {
	if a.JSON {
		return a.PrintJSON(pair)
	}
	state := " (not encrypted; keep it secret)"
	if pair.Encrypted {
		state = " (encrypted)"
	}
	a.Table([][]string{{"Private key", pair.Private + state}, {"Public key", pair.Public}, {"Digest", pair.Fingerprint}})
	return nil
}
