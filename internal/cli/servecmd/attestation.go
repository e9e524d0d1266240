package servecmd

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/server/attestapi"
)

// attestationFlags are what appraise takes beside the evidence. A server meets
// every TEE, so those that pin a signer say which one they are for.
type attestationFlags struct {
	token                    command.TokenFlags
	certs, crls, collateral  []string
	keys, issuers, audiences []string
	policies                 []string
	allowSample              bool
}

func (f *attestationFlags) register(flags *pflag.FlagSet) {
	f.token.Register(flags)
	flags.StringArrayVar(&f.policies, "policy", nil, "serve the attestation policy in `FILE` under the file's name, or those in a ConfigMap; repeatable")
	flags.StringArrayVar(&f.certs, "certs", nil, "complete AMD's chains with the certificates in `FILE`, or in a folder of such files; repeatable")
	flags.StringArrayVar(&f.crls, "crl", nil, "check AMD's chains against the revocation list in `FILE`; repeatable")
	flags.StringArrayVar(&f.collateral, "collateral", nil, "rate TDX platforms by Intel's collateral in `FILE`, or in a folder of Intel's replies; repeatable")
	flags.StringArrayVar(&f.keys, "evidence-key", nil, "pin the keys of a TPM or of a token's issuer, as `TEE=FILE`; repeatable")
	flags.StringArrayVar(&f.issuers, "issuer", nil, "the issuer that a token must name, as `TEE=ISSUER`; repeatable")
	flags.StringArrayVar(&f.audiences, "audience", nil, "the audience that a token must name, as `TEE=AUDIENCE`; repeatable")
	flags.BoolVar(&f.allowSample, "insecure-allow-sample", false, "accept the TEE sample, which anyone can forge")
}

func (a *app) attestationConfig(f *attestationFlags, log *slog.Logger) (attestapi.Config, error) {
	certs, certsErr := pki.ReadCertificates(f.certs)
	crls, crlsErr := command.ParseFiles(f.crls, pki.ParseCRL)
	var collateral [][]byte
	var collateralErr error
	for _, path := range f.collateral {
		one, err := pki.ReadCollateral(path)
		collateral, collateralErr = append(collateral, one), errors.Join(collateralErr, err)
	}
	pins, pinsErr := f.pins()
	policies, policiesErr := readPolicies(f.policies, log)
	config := attestapi.Config{
		SimpleToken: f.token.Format == "simple", InsecureAllowSample: f.allowSample,
		Certs: certs, CRLs: crls, Collateral: collateral, Pins: pins, Policies: policies,
	}
	if err := errors.Join(certsErr, crlsErr, collateralErr, pinsErr, policiesErr); err != nil {
		return config, err
	}
	if f.allowSample {
		log.Warn("accepting sample evidence, which anyone can forge")
	}
	return config, a.addTokenKeys(&f.token, &config)
}

func (a *app) addTokenKeys(f *command.TokenFlags, config *attestapi.Config) (err error) {
	a.Quiet = true // stderr has only log lines
	var key crypto.Signer
	if config.Signer, key, err = a.TokenSigner(f); err != nil {
		return err
	}
	config.Chain = f.Chain
	if _, isEC := key.(*ecdsa.PrivateKey); !isEC && !config.SimpleToken {
		return f.KeyError(errors.New("an EAR is signed with ES256, which needs an ECDSA P-256 key"))
	}
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	config.ChallengeKey, err = hkdf.Key(sha256.New, secret, nil, "rvctl challenge v1", sha256.Size)
	return err
}

func (f *attestationFlags) pins() (map[string]attestapi.Pin, error) {
	pins := map[string]attestapi.Pin{}
	for _, flag := range []struct {
		name         string
		values, tees []string
		set          func(pin *attestapi.Pin, value string) error
	}{
		{"--evidence-key", f.keys, command.PinnedTEEs, func(pin *attestapi.Pin, path string) error {
			keys, err := command.ParseFiles([]string{path}, pki.ParseKeys)
			pin.Keys = append(pin.Keys, slices.Concat(keys...)...)
			return err
		}},
		{"--issuer", f.issuers, command.TokenTEEs, func(pin *attestapi.Pin, issuer string) error { return setOnce(&pin.Issuer, issuer) }},
		{"--audience", f.audiences, command.TokenTEEs, func(pin *attestapi.Pin, audience string) error { return setOnce(&pin.Audience, audience) }},
	} {
		for _, given := range flag.values {
			tee, value, _ := strings.Cut(given, "=")
			if value == "" || !slices.Contains(flag.tees, tee) {
				return nil, fmt.Errorf("%s: %q is not TEE=VALUE, where TEE is one of: %s", flag.name, given, strings.Join(flag.tees, ", "))
			}
			pin := pins[tee]
			if err := flag.set(&pin, value); err != nil {
				return nil, fmt.Errorf("%s for %s: %w", flag.name, tee, err)
			}
			pins[tee] = pin
		}
	}
	return pins, nil
}

func setOnce(field *string, value string) error {
	if *field != "" {
		return errors.New("is given twice, and a TEE has one")
	}
	*field = value
	return nil
}
