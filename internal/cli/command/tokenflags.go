package command

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
)

// TokenFlags says how results are signed.
type TokenFlags struct {
	Format, issuer, lifetime string
	// Chain is what --sign-cert holds, once [Env.TokenSigner] has read it.
	Chain []*x509.Certificate

	key     KeyFlags
	cert    string
	kidOnly bool
}

// Register adds the flags.
func (f *TokenFlags) Register(flags *pflag.FlagSet) {
	flags.StringVar(&f.Format, "token", "ear", "the token's `FORMAT`: ear, or simple for Trustee's older one")
	f.key.Register(flags, "sign the token with `KEY`: a PEM file or env://NAME (default a key kept in the home)")
	flags.StringVar(&f.cert, "sign-cert", "", "put the key's certificate chain from `FILE` in the token, for a KBS that trusts its root")
	flags.BoolVar(&f.kidOnly, "token-kid-only", false, "name the key in the token by its kid alone, for a KBS that pins the key set")
	flags.StringVar(&f.issuer, "token-issuer", "rvctl", "the `ISSUER` that the token names")
	flags.StringVar(&f.lifetime, "token-lifetime", "5m", "the token is valid for this `DURATION`")
}

// Check refuses flags that make no token.
func (f *TokenFlags) Check() error {
	if !slices.Contains(TokenFormats, f.Format) {
		return input.Unknown("token format", f.Format, TokenFormats)
	}
	if f.kidOnly && f.cert != "" {
		return errors.New("--token-kid-only leaves no place in the token for --sign-cert; give one of them")
	}
	if lifetime, err := input.Duration(f.lifetime); err != nil || lifetime < time.Second {
		return fmt.Errorf("--token-lifetime: %q is not a length of time of a second or more, such as 90s, 5m or 12h", f.lifetime)
	}
	return nil
}

// tokenKey returns the key given, or the home's own for the format, which it makes on first use.
func (a *Env) tokenKey(f *TokenFlags) (crypto.Signer, error) {
	if f.key.Reference != "" { // it signs in this process, as a KMS would be asked for every token
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM) // for the prompt
		defer stop()
		return pki.LoadKey(f.key.Reference, a.KeyPassword(ctx, &f.key))
	}
	dir, err := a.Home()
	if err != nil {
		return nil, err
	}
	if err := dir.Make(); err != nil {
		return nil, err
	}
	path, generate := dir.Path("ear.key"), pki.NewP256
	if f.Format == "simple" {
		path, generate = dir.Path("simple-token.key"), func() (crypto.Signer, error) { return rsa.GenerateKey(rand.Reader, 2048) }
	}
	key, created, err := pki.EnsureKey(path, generate)
	if created {
		a.Hint("made the key %s to sign tokens; rvctl appraise --token %s --print-key prints its public half", path, f.Format)
	}
	return key, err
}

// TokenSigner returns the signer of results, and its key.
func (a *Env) TokenSigner(f *TokenFlags) (*appraise.Signer, crypto.Signer, error) {
	if err := f.Check(); err != nil {
		return nil, nil, err
	}
	key, err := a.tokenKey(f)
	if err != nil {
		return nil, nil, err
	}
	options := appraise.SignerOptions{Issuer: f.issuer, KeyIDOnly: f.kidOnly}
	options.Lifetime, _ = input.Duration(f.lifetime)
	options.Build = "rvctl " + ThisVersion().Version
	signer, err := appraise.NewSigner(key, options)
	if err != nil || f.cert == "" {
		return signer, key, f.KeyError(err)
	}
	// The key is good, so what fails from here on is the fault of the chain's file.
	if f.Chain, err = input.ParseFile(f.cert, pki.ParseCertificates); err != nil {
		return nil, nil, err
	}
	options.Chain = f.Chain
	signer, err = appraise.NewSigner(key, options)
	return signer, key, input.FileError(f.cert, err)
}

// KeyError names the key's file in an error.
func (f *TokenFlags) KeyError(err error) error {
	if f.key.Reference == "" {
		return err
	}
	return input.FileError(f.key.Reference, err)
}

// The evidence that another verifier issues, and all that needs a pinned key.
var (
	TokenTEEs  = []string{"maa", "alibaba", "nvidia", "ear"}
	PinnedTEEs = append([]string{"tpm", "psa"}, TokenTEEs...)
)
