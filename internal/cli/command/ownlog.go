package command

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/store"
)

// LogFlags say where the user's own log is, if not in the home.
type LogFlags struct{ Dir, Key, Origin string }

// Register adds the flags.
func (f *LogFlags) Register(flags *pflag.FlagSet) {
	flags.StringVar(&f.Dir, "log-dir", "", "keep your own log in `DIR` (default log in the home)")
	flags.StringVar(&f.Key, "log-key", "", "sign that log with the Ed25519 `KEY`: a PEM file or env://NAME (default log.key in the home)")
	flags.StringVar(&f.Origin, "log-origin", "", "give a new log the `NAME` at which it is served, such as example.com/log")
}

// Folder returns the log's folder.
func (f LogFlags) Folder(dir home.Dir) string { return cmp.Or(f.Dir, dir.Log()) }

// NeedsNewKey reports whether [Env.OwnLog] would make a key.
func (f LogFlags) NeedsNewKey(dir home.Dir) bool { return f.Key == "" && Missing(dir.LogKey()) }

// IsNew reports whether the log's folder has no checkpoint.
func (f LogFlags) IsNew(dir home.Dir) bool {
	return Missing(filepath.Join(f.Folder(dir), "checkpoint"))
}

// OwnLog opens the user's log, and first creates the home and, if need be, the
// log's key. Of o it takes the published copy and the witnesses.
func (a *Env) OwnLog(ctx context.Context, dir home.Dir, f LogFlags, o rekor.EmbeddedOptions) (log *rekor.Embedded, err error) {
	if err := dir.Make(); err != nil {
		return nil, err
	}
	if o.Key, err = a.logKey(ctx, dir, f); err != nil {
		return nil, err
	}
	o.Dir, o.Origin, o.MemoryDir = f.Folder(dir), f.Origin, string(dir)
	keyIsAlone := f.Key == "" && Missing(o.Dir) && Missing(dir.Log())
	o.Earlier = func() ([]string, error) {
		if keyIsAlone {
			return nil, fault.Refuse("rollback", "the home has %s and no log, and to start again under that key would fork the log; "+
				"restore %s, or move the key away to start another log", dir.LogKey(), f.Folder(dir))
		}
		return checkpointsInHome(ctx, dir)
	}
	return rekor.NewEmbedded(o)
}

func (a *Env) logKey(ctx context.Context, dir home.Dir, f LogFlags) (crypto.Signer, error) {
	if f.Key != "" {
		key, err := pki.LoadKey(f.Key, a.KeyPassword(ctx, &KeyFlags{}))
		if err != nil {
			return nil, fmt.Errorf("--log-key: %w", err)
		}
		return key, nil
	}
	key, created, err := pki.EnsureKey(dir.LogKey(), func() (crypto.Signer, error) {
		// The key is looked for again, as another process may just have made both.
		if !f.IsNew(dir) && f.NeedsNewKey(dir) {
			return nil, fmt.Errorf("the log in %s has lost its key %s; restore the key, give it with --log-key, or move the log away to start another", f.Folder(dir), dir.LogKey())
		}
		// The folder comes first, so a key without one has lost its log.
		if err := os.MkdirAll(f.Folder(dir), 0o755); err != nil {
			return nil, err
		}
		_, key, err := ed25519.GenerateKey(nil)
		return key, err
	})
	if created {
		a.Say("", fmt.Sprintf("Created the log key %s; keep it safe.", dir.LogKey()))
	}
	return key, err
}

// PrepareLog checks the log before anything is signed, and says so if it starts a new one.
func (a *Env) PrepareLog(ctx context.Context, dir home.Dir, f LogFlags, log *rekor.Embedded) error {
	isNew := f.IsNew(dir)
	if err := log.Prepare(ctx); err != nil {
		return err
	}
	if isNew {
		a.Say("", fmt.Sprintf("Created the log %s in %s.", log.Name(), f.Folder(dir)))
	}
	return nil
}

// checkpointsInHome stands in for the record of the last checkpoint, which the
// first release of rvctl did not keep: the home's log, audits and store hold others.
func checkpointsInHome(ctx context.Context, dir home.Dir) (texts []string, err error) {
	if texts, err = audit.Remembered(dir.AuditState()); err != nil {
		return nil, err
	}
	if text, err := input.ReadFile(filepath.Join(dir.Log(), "checkpoint")); err == nil {
		texts = append(texts, string(text))
	}
	s, err := store.Open(ctx, dir.Store(), store.Options{NoCreate: true})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	digests, err := s.Bundles(ctx)
	for _, digest := range digests {
		data, err := s.Bundle(ctx, digest)
		if err != nil {
			return nil, err
		}
		if b, err := manifest.ParseBundle(data); err == nil {
			for _, entry := range b.Entries() {
				texts = append(texts, entry.GetInclusionProof().GetCheckpoint().GetEnvelope())
			}
		}
	}
	return texts, err
}
