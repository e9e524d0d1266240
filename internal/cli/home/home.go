// Package home names the files in rvctl's home folder.
package home

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// A Dir is a home folder. It need not exist yet.
type Dir string

// Find returns the home: flag if it is set, else $RVCTL_HOME, else "rvctl" in
// the user's data folder.
func Find(flag string) (Dir, error) {
	for _, dir := range []string{flag, os.Getenv("RVCTL_HOME")} {
		if dir != "" {
			return Dir(dir), nil
		}
	}
	if data := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(data) {
		return Dir(filepath.Join(data, "rvctl")), nil
	}
	user, err := os.UserHomeDir()
	if err != nil {
		return "", errors.New("cannot tell where rvctl's home is, because $HOME is not set; use --home DIR or set RVCTL_HOME")
	}
	if runtime.GOOS == "darwin" {
		return Dir(filepath.Join(user, "Library", "Application Support", "rvctl")), nil
	}
	return Dir(filepath.Join(user, ".local", "share", "rvctl")), nil
}

// Make creates the folder if it is missing.
func (d Dir) Make() error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return fmt.Errorf("cannot create the home folder: %w; choose another with --home", err)
	}
	return nil
}

// Path returns the path of a file in the home.
func (d Dir) Path(name string) string { return filepath.Join(string(d), name) }

// SigningKey is the key that signs releases when no other is given.
func (d Dir) SigningKey() string { return d.Path("signer.key") }

// Log is the folder of the embedded log. All of it is public.
func (d Dir) Log() string { return d.Path("log") }

// LogKey is the key that signs the embedded log's checkpoints.
func (d Dir) LogKey() string { return d.Path("log.key") }

// RemembersLog reports whether the home has a record of the last checkpoint that it signed.
func (d Dir) RemembersLog() bool {
	records, _ := fs.Glob(os.DirFS(string(d)), "log-*.checkpoint")
	return len(records) > 0
}

// TrustPolicy is the policy of commands that are given no other.
func (d Dir) TrustPolicy() string { return d.Path("trust.yaml") }

// Store is the default reference store.
func (d Dir) Store() string { return d.Path("store.db") }

// AuditState holds the checkpoints that audits have seen.
func (d Dir) AuditState() string { return d.Path(filepath.Join("audit", "state.json")) }

// TrustedRoot is where `trust update` keeps the root that it fetched.
func (d Dir) TrustedRoot() string { return d.Path("trusted_root.json") }

// Progress is the folder in which releases with no lasting output folder keep their progress.
func (d Dir) Progress() string { return d.Path("progress") }

// Audits is the folder of the audits' state, and of their last results.
func (d Dir) Audits() string { return d.Path("audit") }

// TUF holds the newest metadata that was seen of each TUF repository.
func (d Dir) TUF() string { return d.Path("tuf") }
