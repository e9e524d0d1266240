package release

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"os/exec"
	"slices"
	"strings"

	"github.com/sigstore/sigstore/pkg/signature/kms"
	"github.com/sigstore/sigstore/pkg/signature/kms/cliplugin"
	"github.com/sigstore/sigstore/pkg/signature/options"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/web"
)

// ownPlugin is the scheme of cmd/sigstore-kms-rvctl, which takes a whole reference after it.
const ownPlugin = "rvctl"

// ownSchemes are those that it serves.
var ownSchemes = []string{"awskms", "azurekms", "gcpkms", "hashivault", "openbao"}

// route returns the reference by which Sigstore's library finds whoever serves a key: a
// provider that the program links in, else the scheme's own plugin, else ours.
func route(reference string) (string, error) {
	installed := func(scheme string) bool {
		_, err := exec.LookPath(cliplugin.PluginBinaryPrefix + scheme)
		return err == nil
	}
	linked := slices.ContainsFunc(kms.SupportedProviders(), func(prefix string) bool { return strings.HasPrefix(reference, prefix) })
	switch scheme, _, _ := strings.Cut(reference, "://"); {
	case linked || installed(scheme):
		return reference, nil
	case !slices.Contains(ownSchemes, scheme):
		return "", fmt.Errorf("%s: the plugin sigstore-kms-%s is not in $PATH; install it, or use one of %s://", web.Redact(reference), scheme, strings.Join(ownSchemes, "://, "))
	case !installed(ownPlugin):
		return "", fmt.Errorf("%s: neither the plugin sigstore-kms-rvctl nor sigstore-kms-%s is in $PATH; "+
			"install the package sigstore-kms-rvctl, or run this in a checkout of rvctl: go -C cmd/sigstore-kms-rvctl install", reference, scheme)
	}
	return ownPlugin + "://" + reference, nil
}

func loadKMS(ctx context.Context, reference string) (*Signer, error) {
	routed, err := route(reference)
	if err != nil {
		return nil, err
	}
	remote, err := kms.Get(ctx, routed, crypto.SHA256)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", reference, err)
	}
	key, err := remote.PublicKey(options.WithContext(ctx))
	if err != nil {
		return nil, kmsError(reference, err)
	}
	s, err := newSigner(key)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", reference, err)
	}
	s.inKMS = true
	s.sign = func(ctx context.Context, m *pki.Message, hash crypto.Hash) ([]byte, error) {
		remote, err := kms.Get(ctx, routed, hash) // a plugin learns the hash when it is loaded
		if err != nil {
			return nil, err
		}
		signature, err := remote.SignMessage(bytes.NewReader(m.Bytes()), options.WithContext(ctx))
		if err != nil {
			return nil, kmsError(reference, err)
		}
		return signature, nil
	}
	return s, nil
}

// setupMistakes is how Sigstore's providers word a bad reference, and Vault's a wrong address, token or key.
var setupMistakes = []string{
	"should be in the format", "_ADDR is not set", "token helper", "Code: 400.", "Code: 403.", "could not read data from transit key path",
}

// kmsError has only a plugin's text to go by, and takes what it does not know for a passing failure.
func kmsError(reference string, err error) error {
	err = fmt.Errorf("%s: %w", reference, err)
	if slices.ContainsFunc(setupMistakes, func(words string) bool { return strings.Contains(err.Error(), words) }) {
		return fmt.Errorf("%w\nCheck the key's name, and the provider's address and login", err)
	}
	return fault.Unfinished(web.CheckSetupText(err))
}
