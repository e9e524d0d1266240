package cli

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/keyfile"
)

// tokenFlags says how results are signed.
type tokenFlags struct {
	format, issuer, lifetime string

	key    keyFlags
	loaded crypto.Signer // so that a password is asked for once
}

func (f *tokenFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.format, "token", "ear", "the token's `FORMAT`: ear, or simple for Trustee's older one")
	flags.StringVar(&f.key.reference, "sign-key", "", "sign the token with `KEY`: a PEM file or env://NAME (default: a key kept in the home)")
	flags.StringVar(&f.key.passwordFile, "password-file", "", "read an encrypted key's password from `FILE` (default $COSIGN_PASSWORD, or a prompt)")
	flags.StringVar(&f.issuer, "token-issuer", "rvctl", "the `ISSUER` that the token names")
	flags.StringVar(&f.lifetime, "token-lifetime", "5m", "the token is valid for this `DURATION`")
}

func (f *tokenFlags) check() error {
	if f.format != "ear" && f.format != "simple" {
		return input.Unknown("token format", f.format, []string{"ear", "simple"})
	}
	if lifetime, err := input.Duration(f.lifetime); err != nil || lifetime < time.Second {
		return fmt.Errorf("--token-lifetime: %q is not a length of time of a second or more, such as 90s, 5m or 12h", f.lifetime)
	}
	return nil
}

// tokenKey returns the key given, or the home's own for the format, which it makes on first use.
func (a *app) tokenKey(f *tokenFlags) (_ crypto.Signer, err error) {
	if f.key.reference != "" {
		if f.loaded == nil {
			f.loaded, err = a.localKey(&f.key)
		}
		return f.loaded, err
	}
	dir, err := a.home()
	if err != nil {
		return nil, err
	}
	if err := dir.Make(); err != nil {
		return nil, err
	}
	path, generate := dir.Path("ear.key"), keyfile.NewP256
	if f.format == "simple" {
		path, generate = dir.Path("simple-token.key"), func() (crypto.Signer, error) { return rsa.GenerateKey(rand.Reader, 2048) }
	}
	key, created, err := keyfile.Ensure(path, generate)
	if created {
		a.hint("made the key %s to sign tokens; rvctl appraise --token %s --print-key prints its public half", path, f.format)
	}
	return key, err
}

// localKey reads a key that signs in this process. A KMS would be asked for every token.
func (a *app) localKey(f *keyFlags) (crypto.Signer, error) {
	password := func() ([]byte, error) {
		if f.passwordFile != "" {
			text, err := a.readText(f.passwordFile)
			return bytes.TrimRight(text, "\n"), err
		}
		for _, name := range []string{"RVCTL_KEY_PASSWORD", "COSIGN_PASSWORD"} {
			if password, set := os.LookupEnv(name); set {
				return []byte(password), nil
			}
		}
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		return a.promptPassword(ctx)
	}
	switch name, inEnv := strings.CutPrefix(f.reference, "env://"); {
	case strings.Contains(f.reference, "-----BEGIN"):
		return nil, errors.New("the signing key is given as text, where others can see it; put it in a file, or in a variable and use env://NAME")
	case !f.isLocal():
		return nil, fmt.Errorf("%s: tokens are not signed in a KMS; give a PEM file or env://NAME", f.reference)
	case !inEnv:
		return keyfile.ReadPrivate(strings.TrimPrefix(f.reference, "file://"), password)
	case os.Getenv(name) == "":
		return nil, fmt.Errorf("%s: the environment variable is not set, or is empty", f.reference)
	default:
		key, err := keyfile.ParsePrivate([]byte(os.Getenv(name)), password)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.reference, err)
		}
		return key, nil
	}
}

func (a *app) tokenSigner(f *tokenFlags) (*appraise.Signer, crypto.PublicKey, error) {
	if err := f.check(); err != nil {
		return nil, nil, err
	}
	key, err := a.tokenKey(f)
	if err != nil {
		return nil, nil, err
	}
	options := appraise.SignerOptions{Issuer: f.issuer}
	options.Lifetime, _ = input.Duration(f.lifetime)
	options.Build = "rvctl " + thisVersion().Version
	signer, err := appraise.NewSigner(key, options)
	if err != nil {
		return nil, nil, f.keyError(err)
	}
	return signer, key.Public(), nil
}

func (f *tokenFlags) keyError(err error) error {
	if err == nil || f.key.reference == "" {
		return err
	}
	return input.FileError(f.key.reference, err)
}

func (a *app) issueToken(f *tokenFlags, results []*appraise.Result) (string, error) {
	signer, _, err := a.tokenSigner(f)
	if err != nil {
		return "", err
	}
	issue := signer.EAR
	if f.format == "simple" {
		issue = signer.Simple
	}
	token, err := issue(results...)
	return token, f.keyError(err)
}

func (a *app) printTokenKey(f *tokenFlags) error {
	signer, public, err := a.tokenSigner(f)
	if err != nil {
		return err
	}
	if a.json {
		return a.printJSON(jsontext.Value(signer.KeySet()))
	}
	text, err := keyfile.PublicPEM(public)
	a.write(text)
	return err
}
