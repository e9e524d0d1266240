package command

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// TrustFlags say whom a command trusts: a policy file, or flags in its place.
type TrustFlags struct {
	File     string
	Keys     []string
	identity verify.IdentityRule
	Roots    []string
	// Sigstore adds the root that `trust update` has stored.
	Sigstore bool

	At                           string
	AllowUnsigned, AllowUnlogged bool
}

// Register adds the flags.
func (f *TrustFlags) Register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.File, "trust", "", "trust the policy in `FILE` (default trust.yaml in the home)")
	flags.StringArrayVar(&f.Keys, "key", nil, "trust the public key in this `PEM` file, in place of a policy; repeatable")
	flags.StringVar(&f.identity.Subject, "certificate-identity", "", "trust the keyless signer `SUBJECT`, in place of a policy")
	flags.StringVar(&f.identity.SubjectRegexp, "certificate-identity-regexp", "", "trust keyless signers whose whole subject matches `REGEXP`")
	flags.StringVar(&f.identity.Issuer, "certificate-oidc-issuer", "", "the `URL` of the keyless signer's issuer")
	flags.StringVar(&f.identity.IssuerRegexp, "certificate-oidc-issuer-regexp", "", "a `REGEXP` that the whole issuer must match")
	flags.Var((*filled)(&f.identity.SourceRepository), "certificate-source-repository", "the keyless signer's job must have run in the repository at `URL`")
	flags.Var((*filled)(&f.identity.SourceOwner), "certificate-source-owner", "the job's repository must belong to the owner at `URL`")
	flags.Var((*filled)(&f.identity.SourceRef), "certificate-source-ref", "the job must have run on `REF`, such as refs/tags/*")
	flags.Var((*filled)(&f.identity.RunnerEnvironment), "certificate-runner-environment", "the job must have run on this `KIND` of runner, such as github-hosted")
	flags.StringArrayVar(&f.Roots, "trusted-root", nil, "trust the logs and authorities in this Sigstore `FILE`; repeatable")
	flags.BoolVar(&f.Sigstore, "sigstore", false, "trust the logs and authorities that 'rvctl trust update' has stored")
}

// filled is a flag that refuses "", so that a script's unset variable cannot switch a check off.
type filled string

func (f *filled) String() string { return string(*f) }
func (f *filled) Type() string   { return "string" }

func (f *filled) Set(value string) error {
	if *f = filled(value); value == "" {
		return errors.New("it is empty; give it a value, or leave the flag out")
	}
	return nil
}

// RegisterAt is for commands that do not write the store.
func (f *TrustFlags) RegisterAt(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.At, "at", "", "check validity at `TIME` instead of now")
}

// RegisterInsecure adds the flags for the weaker modes.
func (f *TrustFlags) RegisterInsecure(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.AllowUnsigned, "insecure-allow-unsigned", false, "admit a payload that has no signature at all")
	flags.BoolVar(&f.AllowUnlogged, "insecure-allow-unlogged", false, "admit a signed payload that has no log entry at all")
}

func (f *TrustFlags) weakerModes() verify.Options {
	return verify.Options{InsecureAllowUnsigned: f.AllowUnsigned, InsecureAllowUnlogged: f.AllowUnlogged}
}

// Options returns the weaker modes and the time that the flags ask for.
func (f *TrustFlags) Options() (o verify.Options, err error) {
	o = f.weakerModes()
	o.At, err = TimeFlag("at", f.At)
	return o, err
}

// NamesSigners reports whether flags stand in place of a policy file.
func (f *TrustFlags) NamesSigners() bool {
	return len(f.Keys) > 0 || f.identity != verify.IdentityRule{}
}

// Identities returns the keyless signer that the flags name, if they name one.
func (f *TrustFlags) Identities() ([]verify.IdentityRule, error) {
	switch id := f.identity; {
	case id == verify.IdentityRule{}:
		return nil, nil
	case id.Subject+id.SubjectRegexp == "" || id.Issuer+id.IssuerRegexp == "":
		return nil, errors.New("--certificate-identity and --certificate-oidc-issuer go together, and the other --certificate-* flags need both")
	}
	return []verify.IdentityRule{f.identity}, nil
}

// Given reports whether any flag asks for other than the default policy.
func (f *TrustFlags) Given() bool {
	return f.File != "" || f.NamesSigners() || len(f.Roots) > 0 || f.Sigstore
}

// Roots returns the trusted roots that the flags name.
func (a *Env) Roots(f *TrustFlags) ([]string, error) {
	if !f.Sigstore {
		return f.Roots, nil
	}
	dir, err := a.Home()
	if err == nil && Missing(dir.TrustedRoot()) {
		err = fmt.Errorf("--sigstore uses %s, which is not there; fetch it with `rvctl trust update`", dir.TrustedRoot())
	}
	return append(slices.Clone(f.Roots), dir.TrustedRoot()), err
}

// ErrNoPolicy says that neither the flags nor the home have a trust policy.
var ErrNoPolicy = errors.New("there is no trust policy")

// Policy returns the policy that the flags ask for. It is nil only where there
// is none and --insecure-allow-unsigned may do without.
func (a *Env) Policy(f *TrustFlags) (*verify.Policy, error) {
	roots, err := a.Roots(f)
	switch {
	case err != nil:
		return nil, err
	case f.File != "" && f.NamesSigners():
		return nil, errors.New("--trust cannot go with --key or a certificate identity; put the signer in the policy")
	case f.File != "":
		return verify.LoadPolicy(f.File, roots...)
	case f.NamesSigners():
		return a.policyFromFlags(f, roots)
	}
	path, err := a.DefaultPolicyPath()
	if err != nil {
		return nil, err
	}
	if a.Defaults.Trust != "" || !Missing(path) {
		return verify.LoadPolicy(path, roots...)
	}
	if f.AllowUnsigned {
		return nil, nil
	}
	return nil, fmt.Errorf("%w at %s; start one with `rvctl trust add`, or use --trust FILE, or --key PEM with --trusted-root FILE", ErrNoPolicy, path)
}

// DefaultPolicyPath returns the policy file of commands that are given no other.
func (a *Env) DefaultPolicyPath() (string, error) {
	dir, err := a.Home()
	return cmp.Or(a.Defaults.Trust, dir.TrustPolicy()), err
}

// policyFromFlags makes each key a publisher of its own, since nothing says that they belong together.
func (a *Env) policyFromFlags(f *TrustFlags, roots []string) (policy *verify.Policy, err error) {
	file := verify.PolicyFile{TrustedRoots: roots}
	for _, key := range f.Keys {
		file.Publishers = append(file.Publishers, verify.PublisherRule{Keys: []string{key}})
	}
	identities, err := f.Identities()
	if err != nil {
		return nil, err
	} else if len(identities) > 0 {
		file.Publishers = append(file.Publishers, verify.PublisherRule{Identities: identities})
	}
	if dir, homeErr := a.Home(); len(roots) == 0 && homeErr == nil {
		if file.TrustedRoots, err = homeRoots(dir); err != nil {
			return nil, err
		}
	}
	return verify.NewPolicy(file, ".")
}

// homeRoots returns what `trust update` has fetched, and the home's own log.
func homeRoots(dir home.Dir) (roots []string, err error) {
	if !Missing(dir.TrustedRoot()) {
		roots = append(roots, dir.TrustedRoot())
	}
	if Missing(dir.LogKey()) {
		return roots, nil
	}
	log, err := rekor.OpenEmbedded(dir.Log(), dir.LogKey())
	if err != nil {
		return nil, err
	}
	own, err := trustroot.ForLog(log.Log())
	return append(roots, string(own)), err
}
