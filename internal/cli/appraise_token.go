package cli

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// tokenFlags says how results are signed.
type tokenFlags struct {
	format, issuer, lifetime string

	key    keyFlags
	loaded crypto.Signer // so that a password is asked for once
}

func (f *tokenFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.format, "token", "ear", "the token's `FORMAT`: ear, or simple for Trustee's older one")
	f.key.register(flags, "sign the token with `KEY`: a PEM file or env://NAME (default a key kept in the home)")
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
	path, generate := dir.Path("ear.key"), pki.NewP256
	if f.format == "simple" {
		path, generate = dir.Path("simple-token.key"), func() (crypto.Signer, error) { return rsa.GenerateKey(rand.Reader, 2048) }
	}
	key, created, err := pki.EnsureKey(path, generate)
	if created {
		a.hint("made the key %s to sign tokens; rvctl appraise --token %s --print-key prints its public half", path, f.format)
	}
	return key, err
}

// localKey reads a key that signs in this process. A KMS would be asked for every token.
func (a *app) localKey(f *keyFlags) (crypto.Signer, error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM) // for the prompt
	defer stop()
	return pki.LoadKey(f.reference, a.keyPassword(ctx, f))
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
	text, err := pki.PublicPEM(public)
	a.write(text)
	return err
}
