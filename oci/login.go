package oci

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"oras.land/oras-go/v2/registry"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"
)

// helperTimeout leaves time to unlock a keychain by hand.
const helperTimeout = 2 * time.Minute

// tokenCaches holds an auth.Cache for each choice of logins, so that a helper
// runs once for many pulls.
var tokenCaches sync.Map

// A login finds the credentials for one call, and remembers how that went in
// case the registry refuses.
type login struct {
	ref registry.Reference
	// files are tried in order. All but docker are podman's.
	files  []string
	docker string

	foundIn string
	problem error
}

func newLogin(ref registry.Reference) *login {
	l := &login{ref: ref}
	if named := os.Getenv("REGISTRY_AUTH_FILE"); named != "" {
		l.files = []string{named}
	}
	if dir := os.Getenv("DOCKER_CONFIG"); dir != "" {
		l.docker = filepath.Join(dir, "config.json")
	} else if home, err := os.UserHomeDir(); err == nil {
		l.docker = filepath.Join(home, ".docker", "config.json")
	} else {
		l.problem = fmt.Errorf("cannot find Docker's logins: %w; set DOCKER_CONFIG", err)
	}
	if l.docker != "" {
		l.files = append(l.files, l.docker)
	}
	l.files = append(l.files, podmanFiles()...)
	return l
}

func (l *login) client(through http.RoundTripper) *auth.Client {
	// oras-go keeps one password for a host, and podman may have one for each repository.
	choice := fmt.Sprintf("%q", l.files)
	for _, path := range l.files {
		if path != l.docker {
			entry, _ := findInPodmanFile(path, l.ref) // credential reports it
			choice += fmt.Sprintf(" %q", entry.key)
		}
	}
	cache, _ := tokenCaches.LoadOrStore(choice, auth.NewCache())
	client := &auth.Client{Client: &http.Client{Transport: through}, Cache: cache.(auth.Cache), Credential: l.credential}
	client.SetUserAgent("rvctl")
	return client
}

// credential never fails: public registries ask even anonymous users for a
// token, and a broken helper must not stand in their way.
func (l *login) credential(ctx context.Context, host string) (auth.Credential, error) {
	for _, path := range l.files {
		cred, err := auth.EmptyCredential, error(nil)
		if path == l.docker {
			cred, err = dockerLogin(ctx, path, host)
		} else if host == l.ref.Host() { // the next page of a listing may be on any host
			cred, err = podmanLogin(ctx, path, l.ref)
		}
		if cred != auth.EmptyCredential {
			l.foundIn = path
			return cred, nil
		}
		// Without XDG_RUNTIME_DIR, podman's place is in a folder that only root may enter.
		if !errors.Is(err, os.ErrPermission) || !strings.HasPrefix(path, podmanRunDir) {
			l.problem = cmp.Or(l.problem, err)
		}
	}
	return auth.EmptyCredential, nil
}

func dockerLogin(ctx context.Context, path, host string) (auth.Credential, error) {
	logins, err := credentials.NewStore(path, credentials.StoreOptions{})
	if err != nil {
		return auth.EmptyCredential, fmt.Errorf("cannot read %s: %w", path, err)
	}
	ctx, cancel := context.WithTimeout(ctx, helperTimeout)
	defer cancel()
	cred, err := credentials.Credential(logins)(ctx, host)
	if missing, ok := errors.AsType[*exec.Error](err); ok {
		return auth.EmptyCredential, fmt.Errorf("%s names the credential helper %s, which is not on PATH: install it, or take it out of credsStore or credHelpers", path, missing.Name)
	}
	if err != nil {
		return auth.EmptyCredential, fmt.Errorf("cannot get the login that %s sets up: %w", path, err)
	}
	return cred, nil
}

// refused words a registry's 401 or 403. A 403 may be about a quota or a rule, and not the login.
func (l *login) refused(reply *lastReply) error {
	next := "check the repository's name and your rights to it, or run: docker login " + l.ref.Registry
	switch {
	case l.foundIn == "" && l.problem != nil:
		return fmt.Errorf("%s\nIt wants a login, but %w", reply, l.problem)
	case reply.status == http.StatusForbidden && reply.reason != "":
		return fmt.Errorf("%s\nIf that is about access, %s", reply, next)
	case l.foundIn != "":
		return fmt.Errorf("%s\nIt refused the login from %s: %s", reply, l.foundIn, next)
	}
	return fmt.Errorf("%s\n%s has no login that works for it, and podman has none either: %s", reply, l.docker, next)
}
