// Package tufroot fetches Sigstore's trusted root and signing config from a TUF
// repository. Nothing else in rvctl speaks TUF.
//
// It drives go-tuf itself. sigstore-go's client starts from the built-in root
// on every run, so it forgets the rotation that took a key's trust away.
package tufroot

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"
	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/sigstore/sigstore-go/pkg/tuf"
	"github.com/theupdateframework/go-tuf/v2/metadata"
	"github.com/theupdateframework/go-tuf/v2/metadata/config"
	"github.com/theupdateframework/go-tuf/v2/metadata/trustedmetadata"
	"github.com/theupdateframework/go-tuf/v2/metadata/updater"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
)

// PublicRepository is Sigstore's own.
const PublicRepository = tuf.DefaultMirror

const (
	trustedRootTarget   = "trusted_root.json"
	signingConfigTarget = "signing_config.v0.2.json"
	// Sigstore names its Rekor v2 log only in this second config.
	signingConfigV2Target = "signing_config_rekor_v2.v0.2.json"

	maxRootSize = 512_000 // as go-tuf bounds the roots that follow it

	lockInterval = 20 * time.Millisecond
)

// A Repository is a TUF repository and the reason to trust it.
type Repository struct {
	Location string // an HTTP URL, or a folder that holds a copy
	RootFile string // its root.json, obtained some other way; "" for Sigstore's
	StateDir string // where the newest metadata seen is kept, against rollback
}

// An Update is what a repository vouches for today.
type Update struct {
	TrustedRoot     []byte
	SigningConfig   []byte    // nil if the repository has none
	SigningConfigV2 []byte    // likewise, the one that prefers Rekor v2
	RootVersion     int64     // of the TUF root
	Expires         time.Time // of the TUF timestamp

	parsed *root.TrustedRoot
}

// Fetch runs TUF's update workflow and returns the checked files.
func Fetch(ctx context.Context, repo Repository) (*Update, error) {
	source, err := newFetcher(ctx, repo.Location)
	if err != nil {
		return nil, err
	}
	anchor, dir, err := repo.anchor()
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock := flock.New(filepath.Join(dir, "lock")) // else an older timestamp could be saved last
	if _, err := lock.TryLockContext(ctx, lockInterval); err != nil {
		return nil, fault.Unfinished(err)
	}
	defer lock.Close()

	client, err := newUpdater(source, anchor, dir)
	if err != nil {
		return nil, err
	}
	update, err := download(client)
	if err != nil {
		return nil, explain(source.String(), err)
	}
	return update, nil
}

// anchor returns the first root, and the folder for what follows from it. The
// location has no part in the folder's name: another mirror is no fresh start.
func (r Repository) anchor() (data []byte, dir string, err error) {
	if r.RootFile == "" {
		return tuf.DefaultRoot(), filepath.Join(r.StateDir, "sigstore"), nil
	}
	if data, err = input.ReadText(r.RootFile); err != nil {
		return nil, "", err
	}
	if len(data) > maxRootSize {
		return nil, "", input.FileError(r.RootFile, fmt.Errorf("is larger than the limit of %d bytes for a TUF root", maxRootSize))
	}
	trusted, err := trustedmetadata.New(data)
	if err != nil {
		return nil, "", fmt.Errorf("%s is not a TUF root signed by its own keys (the repository's 1.root.json, or a later one): %w", r.RootFile, err)
	}
	content, err := trusted.Root.Signed.MarshalJSON()
	if err != nil {
		return nil, "", err
	}
	sum := sha256.Sum256(content)
	return data, filepath.Join(r.StateDir, fmt.Sprintf("%x", sum[:16])), nil
}

func newUpdater(source *fetcher, anchor []byte, dir string) (*updater.Updater, error) {
	saved := filepath.Join(dir, "root.json")
	newest, err := input.ReadFile(saved)
	if errors.Is(err, fs.ErrNotExist) {
		newest, err = anchor, nil
	}
	if err != nil {
		return nil, err
	}
	cfg, err := config.New(relative, newest)
	if err != nil {
		return nil, err
	}
	cfg.Fetcher, cfg.RemoteTargetsURL = source, relative+"targets"
	cfg.LocalMetadataDir, cfg.LocalTargetsDir = dir, filepath.Join(dir, "targets")
	client, err := updater.New(cfg)
	if err != nil {
		return nil, fmt.Errorf("cannot continue from %s: %w", saved, err)
	}
	return client, nil
}

func download(client *updater.Updater) (*Update, error) {
	if err := client.Refresh(); err != nil {
		return nil, err
	}
	trusted := client.GetTrustedMetadataSet()
	u := &Update{RootVersion: trusted.Root.Signed.Version, Expires: trusted.Timestamp.Signed.Expires}
	var err error
	if u.TrustedRoot, err = target(client, trustedRootTarget); err != nil {
		return nil, err
	}
	if u.parsed, err = root.NewTrustedRootFromJSON(u.TrustedRoot); err != nil {
		return nil, fmt.Errorf("its %s is unusable: %w", trustedRootTarget, err)
	}
	if u.SigningConfig, err = signingConfig(client, signingConfigTarget); err != nil {
		return nil, err
	}
	u.SigningConfigV2, err = signingConfig(client, signingConfigV2Target)
	return u, err
}

// signingConfig returns nil if the repository has none of that name.
func signingConfig(client *updater.Updater, name string) ([]byte, error) {
	if client.GetTopLevelTargets()[name] == nil {
		return nil, nil
	}
	text, err := target(client, name)
	if err != nil {
		return nil, err
	}
	if _, err := root.NewSigningConfigFromJSON(text); err != nil {
		return nil, fmt.Errorf("its %s is unusable: %w", name, err)
	}
	return text, nil
}

func target(client *updater.Updater, name string) ([]byte, error) {
	info, err := client.GetTargetInfo(name)
	if err != nil {
		return nil, err
	}
	_, data, err := client.DownloadTarget(info, "", "")
	return data, err
}

// explain tells a repository that fails TUF's checks from one that is out of reach.
func explain(location string, err error) error {
	refuse := func(reason, what string) error {
		return fault.Refuse(reason, "the TUF repository %s %s (%v); the trusted root stays as it was", location, what, printable.Error(err))
	}
	switch {
	case is[*metadata.ErrExpiredMetadata](err):
		return refuse("expired", "has expired metadata: it is stale, or this machine's clock is wrong")
	case is[*metadata.ErrBadVersionNumber](err):
		return refuse("rollback", "has metadata that is older than what was seen before, or out of step")
	case is[*metadata.ErrUnsignedMetadata](err):
		return refuse("bad-signature", "is not signed by the keys of the TUF root; if it is not Sigstore's, give its own root with --tuf-root")
	case is[*metadata.ErrLengthOrHashMismatch](err), is[*metadata.ErrDownloadLengthMismatch](err):
		return refuse("altered", "served a file that differs from the signed one")
	}
	return fmt.Errorf("TUF repository %s: %w", location, printable.Error(err))
}

// is looks at the type alone: go-tuf's errors also claim to be their relatives.
func is[E error](err error) bool {
	_, ok := errors.AsType[E](err)
	return ok
}
