package command

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/release"
)

// OwnSigner returns the home's signing key, which it makes on first use.
func (a *Env) OwnSigner(dir home.Dir) (*release.Signer, error) {
	if err := dir.Make(); err != nil {
		return nil, err
	}
	key, created, err := pki.EnsureKey(dir.SigningKey(), pki.NewP256)
	if err != nil {
		return nil, err
	}
	if created {
		a.Say("", fmt.Sprintf("Created the signing key %s; keep it safe.", dir.SigningKey()))
	}
	return release.NewSigner(key)
}

// PublisherOfKey names a publisher after its key's fingerprint, because a store
// takes two publishers of one name for the same.
func PublisherOfKey(fingerprint string) string {
	return fmt.Sprintf("signer-%.12s", strings.TrimPrefix(fingerprint, "sha256:"))
}

// OwnPolicy is the policy for one key and the home's log. Each argument is YAML.
func OwnPolicy(publisher, key, root string) []byte {
	return fmt.Appendf(nil, `version: 1
trustedRoots:
  - %s
publishers:
  - name: %s
    keys:
      - %s
    # names: ["pcr*"]   # the store names that it may set; default all
`, root, publisher, key)
}

// EnsureOwnPolicy writes the home's policy if it has none. The key and the root
// stand inside it, so that it is one file, which appears whole or not at all.
func (a *Env) EnsureOwnPolicy(dir home.Dir, signer *release.Signer, root []byte) error {
	if a.Defaults.Trust != "" || !Missing(dir.TrustPolicy()) {
		return nil
	}
	key, err := pki.PublicPEM(signer.PublicKey())
	if err != nil {
		return err
	}
	block := func(text []byte, indent string) string {
		return strings.ReplaceAll("|\n"+string(bytes.TrimSpace(text)), "\n", "\n"+indent)
	}
	err = atomicfile.Create(dir.TrustPolicy(), OwnPolicy(PublisherOfKey(signer.ID().Key), block(key, "        "), block(root, "    ")), 0o644)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err == nil {
		a.Hint("Wrote %s, which trusts that key and the home's log.", dir.TrustPolicy())
	}
	return err
}

// PublicRekor is the default of the two Trustee commands that have one, and of nothing else.
const PublicRekor = "https://rekor.sigstore.dev"
