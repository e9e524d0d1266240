package testserver

import (
	"crypto"
	"crypto/ed25519"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A TUFRepository has consistent snapshots, like Sigstore's, and one key for
// all roles.
type TUFRepository struct {
	URL  string // serves Dir
	Dir  string
	Root string // path of a copy of the first root

	key                  ed25519.PrivateKey
	rootVersion, version int64
}

// TUF serves a repository that has a root and nothing else yet.
func TUF(t testing.TB) *TUFRepository {
	t.Helper()
	r := &TUFRepository{Dir: t.TempDir()}
	testkit.Check(t, os.Mkdir(filepath.Join(r.Dir, "targets"), 0o755))
	r.Root = writeFile(t, "root.json", r.Rotate(t))
	r.URL = serveFolder(t, r.Dir)
	return r
}

// Flags have rvctl use this repository in place of Sigstore's.
func (r *TUFRepository) Flags() []string {
	return []string{"--tuf-url=" + r.URL, "--tuf-root=" + r.Root}
}

// Rotate publishes and returns the next root, whose new key replaces the old.
func (r *TUFRepository) Rotate(t testing.TB) []byte {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	testkit.Check(t, err)
	key := testkit.Must(metadata.KeyFromPublicKey(public))
	r.rootVersion++
	root := metadata.Root(yesterday().AddDate(1, 0, 0).UTC())
	root.Signed.Version = r.rootVersion
	for _, role := range metadata.TOP_LEVEL_ROLE_NAMES {
		testkit.Check(t, root.Signed.AddKey(key, role))
	}
	if r.key != nil {
		signMetadata(root, r.key)
	}
	r.key = private
	return r.write(t, fmt.Sprint(r.rootVersion, ".root.json"), signMetadata(root, r.key))
}

// Publish signs the next version, with these targets and no others.
func (r *TUFRepository) Publish(t testing.TB, expires time.Time, files map[string][]byte) {
	t.Helper()
	r.version++
	expires = expires.UTC().Truncate(time.Second)
	targets, snapshot, timestamp := metadata.Targets(expires), metadata.Snapshot(expires), metadata.Timestamp(expires)
	targets.Signed.Version, snapshot.Signed.Version, timestamp.Signed.Version = r.version, r.version, r.version
	for name, data := range files {
		info := testkit.Must(metadata.TargetFile().FromBytes(name, data, "sha256"))
		targets.Signed.Targets[name] = info
		r.write(t, fmt.Sprintf("targets/%s.%s", info.Hashes["sha256"], name), data)
	}
	snapshot.Signed.Meta["targets.json"] = metadata.MetaFile(r.version)
	timestamp.Signed.Meta["snapshot.json"] = metadata.MetaFile(r.version)
	r.write(t, fmt.Sprint(r.version, ".targets.json"), signMetadata(targets, r.key))
	r.write(t, fmt.Sprint(r.version, ".snapshot.json"), signMetadata(snapshot, r.key))
	r.write(t, "timestamp.json", signMetadata(timestamp, r.key))
}

func (r *TUFRepository) write(t testing.TB, name string, data []byte) []byte {
	t.Helper()
	testkit.Check(t, os.WriteFile(filepath.Join(r.Dir, name), data, 0o644))
	return data
}

func signMetadata[T metadata.Roles](m *metadata.Metadata[T], key ed25519.PrivateKey) []byte {
	testkit.Must(m.Sign(testkit.Must(signature.LoadSigner(key, crypto.Hash(0)))))
	return testkit.Must(m.ToBytes(false))
}
