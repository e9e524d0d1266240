package oci

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"oras.land/oras-go/v2/registry"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"

	"github.com/rvctl/rvctl/internal/input"
)

const podmanRunDir = "/run/containers/"

// podmanFiles returns where podman, skopeo and buildah keep logins, unless told otherwise.
func podmanFiles() []string {
	files := []string{fmt.Sprintf("%s%d/auth.json", podmanRunDir, os.Getuid())}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); dir != "" {
		files[0] = filepath.Join(dir, "containers", "auth.json")
	}
	if dir := os.Getenv("XDG_CONFIG_HOME"); dir != "" {
		return append(files, filepath.Join(dir, "containers", "auth.json"))
	}
	if home, err := os.UserHomeDir(); err == nil {
		return append(files, filepath.Join(home, ".config", "containers", "auth.json"))
	}
	return files
}

// A podmanFile is what one of those files says besides the passwords.
type podmanFile struct {
	Auths       map[string]struct{}
	CredHelpers map[string]string
	CredsStore  string

	info fs.FileInfo
}

// lastPodmanFiles holds the last podmanFile of each path, since every request asks for it.
var lastPodmanFiles sync.Map

func readPodmanFile(path string) (*podmanFile, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	if last, ok := lastPodmanFiles.Load(path); ok && isUnchanged(last.(*podmanFile).info, info) {
		return last.(*podmanFile), nil
	}
	data, err := input.ReadText(path)
	if err != nil {
		return nil, err
	}
	file := &podmanFile{info: info}
	if err := json.Unmarshal(data, file); err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, err)
	}
	lastPodmanFiles.Store(path, file)
	return file, nil
}

// A podmanEntry is where one of those files has the login for a repository.
type podmanEntry struct {
	key    string // in "auths", or empty
	helper bool
}

// findInPodmanFile picks the longest key that covers the repository. oras-go would
// take any key with the same host, and so send one team's login for another's repository.
func findInPodmanFile(path string, ref registry.Reference) (podmanEntry, error) {
	file, err := readPodmanFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return podmanEntry{}, nil
	} else if err != nil {
		return podmanEntry{}, err
	}
	entry, longest := podmanEntry{helper: file.CredHelpers[ref.Registry] != "" || file.CredsStore != ""}, 0
	for _, key := range slices.Sorted(maps.Keys(file.Auths)) {
		if scope := scopeOf(key); len(scope) > longest && strings.HasPrefix(scopeOf(ref.Registry+"/"+ref.Repository), scope) {
			entry.key, longest = key, len(scope)
		}
	}
	return entry, nil
}

// scopeOf spells a key as HOST/ or HOST/PATH/. An old key that is a URL stands for its whole host.
func scopeOf(key string) string {
	host, path, _ := strings.Cut(key, "/")
	if _, rest, isURL := strings.Cut(key, "://"); isURL {
		host, _, _ = strings.Cut(rest, "/")
		path = ""
	}
	if host == "index.docker.io" || host == "registry-1.docker.io" {
		host = "docker.io"
	}
	return strings.TrimRight(host+"/"+path, "/") + "/"
}

func podmanLogin(ctx context.Context, path string, ref registry.Reference) (auth.Credential, error) {
	entry, err := findInPodmanFile(path, ref)
	switch {
	case err != nil || entry == podmanEntry{}:
		return auth.EmptyCredential, err
	case entry.helper:
		return dockerLogin(ctx, path, ref.Host())
	}
	logins, err := credentials.NewFileStore(path)
	if err != nil {
		return auth.EmptyCredential, fmt.Errorf("cannot read %s: %w", path, err)
	}
	cred, err := logins.Get(ctx, entry.key)
	if err != nil { // whose text may quote the password
		return auth.EmptyCredential, fmt.Errorf("the login for %q in %s is not USER:PASSWORD in base64; log in again", entry.key, path)
	}
	return cred, nil
}
