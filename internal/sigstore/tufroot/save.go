package tufroot

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/sigstore/sigstore-go/pkg/root"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// Saved holds the paths that [Update.Save] wrote.
type Saved struct {
	TrustedRoot     string `json:"trustedRoot"`
	SigningConfig   string `json:"signingConfig,omitempty"`
	SigningConfigV2 string `json:"signingConfigRekorV2,omitempty"`
}

// Save writes the files into dir. It refuses to replace a trusted root that
// vouches for the log whose private key is at ownLogKey, if the new one does
// not: every release in that log would stop verifying.
func (u *Update) Save(dir, ownLogKey string) (Saved, error) {
	saved := Saved{TrustedRoot: filepath.Join(dir, "trusted_root.json")}
	if err := u.checkKeepsOwnLog(saved.TrustedRoot, ownLogKey); err != nil {
		return Saved{}, err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return Saved{}, err
	}
	// The root goes first, so that no signer is sent to a log that it lacks.
	if err := atomicfile.Write(saved.TrustedRoot, u.TrustedRoot, 0o644); err != nil {
		return Saved{}, err
	}
	if u.SigningConfigV2 != nil {
		saved.SigningConfigV2 = filepath.Join(dir, "signing_config_rekor_v2.json")
		if err := atomicfile.Write(saved.SigningConfigV2, u.SigningConfigV2, 0o644); err != nil {
			return Saved{}, err
		}
	}
	if u.SigningConfig == nil {
		return saved, nil
	}
	saved.SigningConfig = filepath.Join(dir, "signing_config.json")
	return saved, atomicfile.Write(saved.SigningConfig, u.SigningConfig, 0o644)
}

func (u *Update) checkKeepsOwnLog(path, ownLogKey string) error {
	data, readErr := input.ReadText(path)
	key, keyErr := pki.ReadPrivate(ownLogKey, nil)
	if err := cmp.Or(readErr, keyErr); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	// An old file that does not parse vouches for nothing.
	if old, err := root.NewTrustedRootFromJSON(data); err == nil && hasLog(old, key.Public()) && !hasLog(u.parsed, key.Public()) {
		return fmt.Errorf("%s vouches for this home's own log, and the new root does not; choose another folder with --out, and list both files under trustedRoots", path)
	}
	return nil
}

func hasLog(trusted *root.TrustedRoot, key crypto.PublicKey) bool {
	for _, log := range trusted.RekorLogs() {
		if pki.SameKey(log.PublicKey, key) {
			return true
		}
	}
	return false
}
