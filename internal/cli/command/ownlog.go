package command

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/store"
)

// LogFlags describe the user's own log, which by default is the home's.
type LogFlags struct{ Dir, Key, Origin, Witnesses string }

// Register adds the flags that say which log it is.
func (f *LogFlags) Register(flags *pflag.FlagSet) {
	flags.Var((*filled)(&f.Dir), "log-dir", "keep your own log in `DIR` (default log in the home)")
	flags.Var((*filled)(&f.Key), "log-key", "sign that log with the Ed25519 `KEY`: a PEM file or env://NAME (default log.key in the home)")
	flags.Var((*filled)(&f.Origin), "log-origin", "start the log if it is new, under the `NAME` at which it is served, such as example.com/log")
}

// RegisterWitnesses is for commands that add to the log.
func (f *LogFlags) RegisterWitnesses(flags *pflag.FlagSet) {
	flags.Var((*filled)(&f.Witnesses), "log-witnesses", "have that log cosigned by the witnesses in this policy `FILE`")
}

// Folder returns the log's folder.
func (f LogFlags) Folder(dir home.Dir) string { return cmp.Or(f.Dir, dir.Log()) }

func (f LogFlags) stateFolder(dir home.Dir) string { return filepath.Join(f.Folder(dir), ".state") }

func (f LogFlags) checkpoint(dir home.Dir) string { return filepath.Join(f.Folder(dir), "checkpoint") }

// NeedsNewKey reports whether [Env.OwnLog] would make a key.
func (f LogFlags) NeedsNewKey(dir home.Dir) bool { return f.Key == "" && Missing(dir.LogKey()) }

// IsNew reports whether the log's folder has no checkpoint.
func (f LogFlags) IsNew(dir home.Dir) bool {
	return Missing(f.checkpoint(dir))
}

// RelativePath returns the way from a folder to a path, through links. Neither need exist.
func RelativePath(dir, path string) string {
	relative, _ := filepath.Rel(resolve(dir), resolve(path))
	return relative
}

func resolve(path string) string {
	path, _ = filepath.Abs(path)
	if target, err := filepath.EvalSymlinks(path); err == nil || path == filepath.Dir(path) {
		return target
	}
	return filepath.Join(resolve(filepath.Dir(path)), filepath.Base(path))
}

// check comes before a key or a folder is made.
func (f LogFlags) check(dir home.Dir) error {
	folder := f.Folder(dir)
	isPublic := func(path string) bool { return !Missing(path) && filepath.IsLocal(RelativePath(folder, path)) }
	switch {
	case filepath.IsLocal(RelativePath(folder, string(dir))) || f.Key != "" && isPublic(strings.TrimPrefix(f.Key, "file://")):
		return fmt.Errorf("all of the log's folder %s is public, so it must hold neither the home nor the log's key; give the log a folder of its own", folder)
	case f.Key != "" && f.Origin == "" && f.IsNew(dir):
		// Nothing else tells a fresh runner that the key has signed before.
		return fault.Refuse("rollback", "there is no log in %s, and to start again under a key that has signed one would fork it.\n"+
			"Give the log's latest copy as --log-dir or, if the key is new, name the new log with --log-origin", folder)
	}
	return nil
}

// OwnLog opens the user's log, and first creates the home and, if need be, the
// log's key. published is the copy that others read, or empty.
func (a *Env) OwnLog(dir home.Dir, f LogFlags, published string) (log *rekor.Embedded, err error) {
	if err := f.check(dir); err != nil {
		return nil, err
	}
	o := rekor.EmbeddedOptions{Dir: f.Folder(dir), Origin: f.Origin, MemoryDir: string(dir), Published: published}
	if f.Witnesses != "" {
		if o.Witnesses, err = input.ParseText(f.Witnesses, rekor.ParseWitnesses); err != nil {
			return nil, err
		}
	}
	if o.Key, err = a.logKey(dir, f); err != nil {
		return nil, err
	}
	if log, err = rekor.NewEmbedded(o); err != nil {
		return nil, err
	}
	return log, dir.Make()
}

func (a *Env) logKey(dir home.Dir, f LogFlags) (crypto.Signer, error) {
	if f.Key != "" {
		key, err := pki.LoadKey(f.Key, func() ([]byte, error) { return nil, errors.New("is encrypted; the log's key must be plain PEM") })
		if err != nil {
			return nil, fmt.Errorf("--log-key: %w", err)
		}
		return key, nil
	}
	if err := dir.Make(); err != nil {
		return nil, err
	}
	key, created, err := pki.EnsureKey(dir.LogKey(), func() (crypto.Signer, error) {
		// The key is looked for again, as another process may just have made both.
		if !f.IsNew(dir) && f.NeedsNewKey(dir) {
			return nil, fmt.Errorf("the log in %s has lost its key %s; restore the key, give it with --log-key, or move the log away to start another", f.Folder(dir), dir.LogKey())
		}
		// This comes first, so a key without it has lost its log.
		if err := os.MkdirAll(f.stateFolder(dir), 0o755); err != nil {
			return nil, err
		}
		return pki.NewEd25519()
	})
	if created {
		a.Say("", fmt.Sprintf("Created the log key %s; keep it safe.", dir.LogKey()))
	}
	return key, err
}

// PrepareLog checks the log before anything is signed, and says so if it starts a new one.
func (a *Env) PrepareLog(ctx context.Context, dir home.Dir, f LogFlags, log *rekor.Embedded) error {
	isNew := f.IsNew(dir)
	if !dir.RemembersLog() {
		if err := a.checkOlderHome(ctx, dir, f, log); err != nil {
			return err
		}
	}
	if err := log.Prepare(ctx); err != nil {
		return err
	}
	if isNew {
		a.Say("", fmt.Sprintf("Created the log %s in %s.", log.Name(), f.Folder(dir)))
		if strings.HasSuffix(log.Name(), ".invalid") {
			a.Say("", "It has no address, hence .invalid; --log-origin names a new log.")
		}
	}
	return nil
}

// checkOlderHome stands in for the record of the last checkpoint, in a home that has none.
func (a *Env) checkOlderHome(ctx context.Context, dir home.Dir, f LogFlags, log *rekor.Embedded) error {
	texts, err := checkpointsInHome(ctx, dir)
	if err != nil {
		a.Warn("the log was not compared with the home's audits and store: %v", err)
	}
	if err := log.CheckExtends(ctx, "a checkpoint in the home "+string(dir), texts); err != nil {
		return err
	}
	if f.Key+f.Origin == "" && f.IsNew(dir) && Missing(f.stateFolder(dir)) {
		return fault.Refuse("rollback", "the home has %s and no log, and to start again under that key would fork the log; restore %s, "+
			"or move the key away to start another log.\nOnly if nothing was ever logged with that key, add --log-origin %s", dir.LogKey(), f.Folder(dir), log.Name())
	}
	return nil
}

func checkpointsInHome(ctx context.Context, dir home.Dir) (texts []string, err error) {
	texts, err = audit.Remembered(dir.AuditState())
	if text, err := input.ReadFile(LogFlags{}.checkpoint(dir)); err == nil {
		texts = append(texts, string(text))
	}
	if err != nil || Missing(dir.Store()) {
		return texts, err
	}
	s, err := store.Open(ctx, dir.Store(), store.Options{NoCreate: true})
	if err != nil {
		return texts, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	digests, err := s.Bundles(ctx)
	for _, digest := range digests {
		data, err := s.Bundle(ctx, digest)
		if err != nil {
			return texts, err
		}
		if b, err := manifest.ParseBundle(data); err == nil {
			texts = append(texts, rekorapi.Checkpoints(b.Entries())...)
		}
	}
	return texts, err
}
