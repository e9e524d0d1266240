package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// trustFlags say whom a command trusts: a policy file, or flags in its place.
type trustFlags struct {
	file     string
	keys     []string
	identity verify.IdentityRule
	roots    []string

	at                           string
	allowUnsigned, allowUnlogged bool
}

func (f *trustFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.file, "trust", "", "trust the policy in `FILE` (default trust.yaml in the home)")
	flags.StringArrayVar(&f.keys, "key", nil, "trust the public key in this `PEM` file, in place of a policy; repeatable")
	flags.StringVar(&f.identity.Subject, "certificate-identity", "", "trust the keyless signer `SUBJECT`, in place of a policy")
	flags.StringVar(&f.identity.SubjectRegexp, "certificate-identity-regexp", "", "trust keyless signers whose whole subject matches `REGEXP`")
	flags.StringVar(&f.identity.Issuer, "certificate-oidc-issuer", "", "the `URL` of the keyless signer's issuer")
	flags.StringVar(&f.identity.IssuerRegexp, "certificate-oidc-issuer-regexp", "", "a `REGEXP` that the whole issuer must match")
	flags.StringArrayVar(&f.roots, "trusted-root", nil, "trust the logs and authorities in this Sigstore `FILE`; repeatable")
}

// registerAt is for commands that do not write the store.
func (f *trustFlags) registerAt(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.at, "at", "", "check validity at `TIME` instead of now")
}

func (f *trustFlags) registerInsecure(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.allowUnsigned, "insecure-allow-unsigned", false, "admit a payload that has no signature at all")
	flags.BoolVar(&f.allowUnlogged, "insecure-allow-unlogged", false, "admit a signed payload that has no log entry at all")
}

func (f *trustFlags) weakerModes() verify.Options {
	return verify.Options{InsecureAllowUnsigned: f.allowUnsigned, InsecureAllowUnlogged: f.allowUnlogged}
}

// options returns the weaker modes and the time that the flags ask for.
func (f *trustFlags) options() (o verify.Options, err error) {
	o = f.weakerModes()
	o.At, err = timeFlag("at", f.at)
	return o, err
}

// namesSigners reports whether flags stand in place of a policy file.
func (f *trustFlags) namesSigners() bool {
	return len(f.keys) > 0 || f.identity != verify.IdentityRule{}
}

// given reports whether any flag asks for other than the default policy.
func (f *trustFlags) given() bool { return f.file != "" || f.namesSigners() || len(f.roots) > 0 }

var errNoPolicy = errors.New("there is no trust policy")

// policy returns the policy that the flags ask for. It is nil only where there
// is none and --insecure-allow-unsigned may do without.
func (a *app) policy(f *trustFlags) (*verify.Policy, error) {
	switch {
	case f.file != "" && f.namesSigners():
		return nil, errors.New("--trust cannot go with --key or a certificate identity; put the signer in the policy")
	case f.file != "":
		return verify.LoadPolicy(f.file, f.roots...)
	case f.namesSigners():
		return a.policyFromFlags(f)
	}
	dir, err := a.home()
	if err != nil {
		return nil, err
	}
	if !missing(dir.TrustPolicy()) {
		return verify.LoadPolicy(dir.TrustPolicy(), f.roots...)
	}
	if f.allowUnsigned {
		return nil, nil
	}
	return nil, fmt.Errorf("%w at %s; use --trust FILE, or --key PEM with --trusted-root FILE", errNoPolicy, dir.TrustPolicy())
}

// policyFromFlags makes each key a publisher of its own, since nothing says that they belong together.
func (a *app) policyFromFlags(f *trustFlags) (policy *verify.Policy, err error) {
	file := verify.PolicyFile{TrustedRoots: f.roots}
	for _, key := range f.keys {
		file.Publishers = append(file.Publishers, verify.PublisherRule{Keys: []string{key}})
	}
	if id := f.identity; id != (verify.IdentityRule{}) {
		if id.Subject+id.SubjectRegexp == "" || id.Issuer+id.IssuerRegexp == "" {
			return nil, errors.New("--certificate-identity and --certificate-oidc-issuer go together")
		}
		file.Publishers = append(file.Publishers, verify.PublisherRule{Identities: []verify.IdentityRule{id}})
	}
	if dir, homeErr := a.home(); len(f.roots) == 0 && homeErr == nil {
		if file.TrustedRoots, err = homeRoots(dir); err != nil {
			return nil, err
		}
	}
	return verify.NewPolicy(file, ".")
}

// homeRoots returns what `trust update` has fetched, and the home's own log.
func homeRoots(dir home.Dir) (roots []string, err error) {
	if !missing(dir.TrustedRoot()) {
		roots = append(roots, dir.TrustedRoot())
	}
	if missing(dir.LogKey()) {
		return roots, nil
	}
	log, err := rekor.OpenEmbedded(dir.Log(), dir.LogKey())
	if err != nil {
		return nil, err
	}
	own, err := trustroot.ForLog(log.Log())
	return append(roots, string(own)), err
}
