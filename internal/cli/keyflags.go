package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/rvctl/rvctl/release"
)

// keyFlags name a private key.
type keyFlags struct{ reference, passwordFile string }

func (f *keyFlags) register(flags *pflag.FlagSet, usage string) {
	flags.StringVar(&f.reference, "sign-key", "", usage)
	flags.StringVar(&f.passwordFile, "password-file", "", "read an encrypted key's password from `FILE` (default $COSIGN_PASSWORD, or a prompt)")
}

func (a *app) loadSigner(ctx context.Context, f *keyFlags) (*release.Signer, error) {
	return release.LoadSigner(ctx, f.reference, a.keyPassword(ctx, f))
}

func (a *app) keyPassword(ctx context.Context, f *keyFlags) func() ([]byte, error) {
	return func() ([]byte, error) {
		if f.passwordFile != "" {
			text, err := a.readText(f.passwordFile)
			return bytes.TrimRight(text, "\n"), err
		}
		for _, name := range []string{"RVCTL_KEY_PASSWORD", "COSIGN_PASSWORD"} {
			if password, set := os.LookupEnv(name); set {
				return []byte(password), nil
			}
		}
		return a.promptPassword(ctx)
	}
}

func (a *app) promptPassword(ctx context.Context) ([]byte, error) {
	fd := int(os.Stdin.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return nil, errors.New("is encrypted, and there is no terminal to ask for its password; set COSIGN_PASSWORD or use --password-file")
	}
	fmt.Fprint(a.stderr, "Password for the signing key: ")
	defer fmt.Fprintln(a.stderr)
	var password []byte
	done := make(chan error, 1)
	go func() {
		var err error
		password, err = term.ReadPassword(fd)
		done <- err
	}()
	select {
	case err := <-done:
		return password, err
	case <-ctx.Done(): // Ctrl-C must not leave the terminal without echo
		return nil, errors.Join(ctx.Err(), term.Restore(fd, state))
	}
}
