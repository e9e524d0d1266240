package oci

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"
)

// helperTimeout leaves time to unlock a keychain by hand.
const helperTimeout = 2 * time.Minute

// tokenCaches holds an auth.Cache for each Docker configuration file, so that a
// helper runs once for many pulls.
var tokenCaches sync.Map

// A login finds Docker's credentials for one call, and remembers how that went
// in case the registry refuses.
type login struct {
	config  string
	found   bool
	problem error
}

func newLogin() *login {
	dir := os.Getenv("DOCKER_CONFIG")
	if dir == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return &login{problem: fmt.Errorf("cannot find Docker's logins: %w; set DOCKER_CONFIG", err)}
		}
		dir = filepath.Join(home, ".docker")
	}
	return &login{config: filepath.Join(dir, "config.json")}
}

func (l *login) client() *auth.Client {
	cache, _ := tokenCaches.LoadOrStore(l.config, auth.NewCache())
	client := &auth.Client{Client: httpClient, Cache: cache.(auth.Cache), Credential: l.credential}
	client.SetUserAgent("rvctl")
	return client
}

// credential never fails: public registries ask even anonymous users for a
// token, and a broken helper must not stand in their way.
func (l *login) credential(ctx context.Context, host string) (auth.Credential, error) {
	if l.config == "" {
		return auth.EmptyCredential, nil
	}
	var cred auth.Credential
	cred, l.problem = l.lookUp(ctx, host)
	l.found = cred != auth.EmptyCredential
	return cred, nil
}

func (l *login) lookUp(ctx context.Context, host string) (auth.Credential, error) {
	logins, err := credentials.NewStore(l.config, credentials.StoreOptions{})
	if err != nil {
		return auth.EmptyCredential, fmt.Errorf("cannot read %s: %w", l.config, err)
	}
	ctx, cancel := context.WithTimeout(ctx, helperTimeout)
	defer cancel()
	cred, err := credentials.Credential(logins)(ctx, host)
	if missing, ok := errors.AsType[*exec.Error](err); ok {
		return auth.EmptyCredential, fmt.Errorf("%s names the credential helper %s, which is not on PATH: install it, or take it out of credsStore or credHelpers", l.config, missing.Name)
	}
	if err != nil {
		return auth.EmptyCredential, fmt.Errorf("cannot get the login that %s sets up: %w", l.config, err)
	}
	return cred, nil
}

// refused words a registry's 401 or 403.
func (l *login) refused(registry string) error {
	switch {
	case l.problem != nil:
		return fmt.Errorf("%s wants a login, but %w", registry, l.problem)
	case l.found:
		return fmt.Errorf("%s refused the login from %s: check the repository's name and your rights to it, or run: docker login %[1]s", registry, l.config)
	}
	return fmt.Errorf("%s denied access, and %s has no login for it that serves: check the repository's name, or run: docker login %[1]s", registry, l.config)
}
