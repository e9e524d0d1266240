package command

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

// KeyFlags name a private key.
type KeyFlags struct{ Reference, PasswordFile string }

// Register adds the flags.
func (f *KeyFlags) Register(flags *pflag.FlagSet, usage string) {
	flags.StringVar(&f.Reference, "sign-key", "", usage)
	flags.StringVar(&f.PasswordFile, "password-file", "", "read an encrypted key's password from `FILE` (default "+PasswordVariables+", or a prompt)")
}

// LoadSigner reads the key that the flags name.
func (a *Env) LoadSigner(ctx context.Context, f *KeyFlags) (*release.Signer, error) {
	return release.LoadSigner(ctx, f.Reference, a.KeyPassword(ctx, f))
}

// KeyPassword returns a function that finds a key's password in a file, the environment or the terminal.
func (a *Env) KeyPassword(ctx context.Context, f *KeyFlags) func() ([]byte, error) {
	return func() ([]byte, error) {
		if password, given, err := a.GivenPassword(f); given {
			return password, err
		}
		return a.promptPassword(ctx)
	}
}

// PasswordVariables names, for help, where GivenPassword looks.
const PasswordVariables = "$RVCTL_KEY_PASSWORD, $COSIGN_PASSWORD"

// GivenPassword returns the password in the flag's file, or else in the environment.
func (a *Env) GivenPassword(f *KeyFlags) (password []byte, given bool, err error) {
	if f.PasswordFile != "" {
		text, err := a.ReadText(f.PasswordFile)
		return bytes.TrimRight(text, "\n"), true, err
	}
	for _, name := range []string{"RVCTL_KEY_PASSWORD", "COSIGN_PASSWORD"} {
		if password, set := os.LookupEnv(name); set {
			return []byte(password), true, nil
		}
	}
	return nil, false, nil
}

func (a *Env) promptPassword(ctx context.Context) ([]byte, error) {
	fd := int(os.Stdin.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return nil, errors.New("is encrypted, and there is no terminal to ask for its password; set COSIGN_PASSWORD or use --password-file")
	}
	fmt.Fprint(a.Stderr, "Password for the signing key: ")
	defer fmt.Fprintln(a.Stderr)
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
