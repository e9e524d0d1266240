package verify

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/rekor"
)

// A Publisher is one of a policy's publishers.
type Publisher struct {
	rule       PublisherRule
	keys       []trustedKey
	identities []identity
	names      *regexp.Regexp
	roots      roots
	logs       []*rekor.Log
	witnesses  witnesses
}

type trustedKey struct {
	key         crypto.PublicKey
	fingerprint string
}

// A Signer is a key or a keyless identity. Signers can be compared with ==.
type Signer struct {
	// Key is "sha256:HEX" of a public key in PKIX DER.
	Key string `json:"key,omitempty"`
	// Subject and Issuer are set in place of Key for a keyless signer.
	Subject string `json:"subject,omitempty"`
	Issuer  string `json:"issuer,omitempty"`
}

// String returns a short form for people.
func (s Signer) String() string { return signers.Claim{ID: signers.ID(s)}.String() }

// Name returns the publisher's name. One given by flags has none.
func (p *Publisher) Name() string { return p.rule.Name }

// String returns the name, or else says who signs.
func (p *Publisher) String() string {
	switch {
	case p.rule.Name != "":
		return p.rule.Name
	case len(p.keys) > 0:
		return Signer{Key: p.keys[0].fingerprint}.String()
	}
	return p.identities[0].label
}

// Rule returns the publisher's rule with nothing left to look up: its keys and the
// roots that apply to it are text, and its thresholds and names are set.
func (p *Publisher) Rule() PublisherRule { return p.rule.clone() }

func (r PublisherRule) clone() PublisherRule {
	r.Keys, r.Identities, r.Names, r.TrustedRoots = slices.Clone(r.Keys), slices.Clone(r.Identities), slices.Clone(r.Names), slices.Clone(r.TrustedRoots)
	r.Repositories = slices.Clone(r.Repositories)
	r.Threshold, r.LogThreshold = new(*r.Threshold), new(*r.LogThreshold)
	r.Witnesses = r.Witnesses.clone()
	return r
}

// Keys returns the publisher's public keys.
func (p *Publisher) Keys() []crypto.PublicKey { return publicKeys(p.keys) }

func publicKeys(trusted []trustedKey) (keys []crypto.PublicKey) {
	for _, k := range trusted {
		keys = append(keys, k.key)
	}
	return keys
}

// Logs returns the logs that are trusted for this publisher.
func (p *Publisher) Logs() []*rekor.Log { return slices.Clone(p.logs) }

// Has is [Publisher.Accepts] for a signer whose job is not known, and who
// therefore meets no condition.
func (p *Publisher) Has(s Signer) bool { return p.Accepts(s, Job{}) }

// Accepts reports whether s, signing in a job, is one of the publisher's keys or identities.
func (p *Publisher) Accepts(s Signer, job Job) bool {
	if s.Key != "" {
		return slices.ContainsFunc(p.keys, func(k trustedKey) bool { return k.fingerprint == s.Key })
	}
	return slices.ContainsFunc(p.identities, func(i identity) bool { return i.matches(s, job) })
}

// Lists reports whether one of the publisher's identities has s's subject and
// issuer, whatever it asks of the job. That is no reason to trust a signature.
func (p *Publisher) Lists(s Signer) bool {
	return slices.ContainsFunc(p.identities, func(i identity) bool { return i.names(s) })
}

// MaySet reports whether the publisher may set a name in the store.
func (p *Publisher) MaySet(name string) bool {
	return len(p.rule.Names) > 0 && p.names.MatchString(name)
}

// newPublisher also fills in rule's keys, roots and defaults.
func newPublisher(rule *PublisherRule, policy *Policy, dir string, read readFunc) (p *Publisher, err error) {
	listed := len(rule.Keys) + len(rule.Identities)
	if listed == 0 {
		return nil, errors.New("a publisher needs keys or identities")
	}
	for _, name := range []string{rule.Name, rule.Group} {
		if err := refvalue.CheckName(name); name != "" && err != nil {
			return nil, err
		}
	}
	p = &Publisher{roots: policy.roots, witnesses: policy.witnesses}
	if p.keys, rule.Keys, err = read.keys(rule.Keys); err != nil {
		return nil, err
	}
	if p.identities, err = newIdentities(rule.Identities); err != nil {
		return nil, err
	}
	if rule.TrustedRoots != nil {
		if len(rule.TrustedRoots) == 0 {
			return nil, errors.New("trustedRoots is empty; list a root, or remove the line to use the policy's")
		}
		if p.roots, rule.TrustedRoots, err = read.roots(rule.TrustedRoots); err != nil {
			return nil, fmt.Errorf("trustedRoots: %w", err)
		}
	}
	p.logs = p.roots.logs()
	if err := p.setWitnesses(rule); err != nil {
		return nil, fmt.Errorf("witnesses: %w", err)
	}
	if rule.Threshold, err = threshold(rule.Threshold, 1, listed, "keys and identities"); err != nil {
		return nil, err
	}
	if rule.LogThreshold, err = threshold(rule.LogThreshold, 1, max(1, len(p.logs)), "trusted logs"); err != nil {
		return nil, fmt.Errorf("logThreshold: %w", err)
	}
	if rule.Repositories, err = checkRepositories(rule.Repositories, dir); err != nil {
		return nil, fmt.Errorf("repositories: %w", err)
	}
	if rule.Names == nil {
		rule.Names = []string{"*"}
	}
	p.rule = rule.clone()
	p.rule.TrustedRoots = p.roots.texts()
	p.names, err = compileNames(rule.Names)
	return p, err
}

// checkRepositories returns each repository in its one spelling.
func checkRepositories(written []string, dir string) (names []string, err error) {
	for _, name := range written {
		if web.Redact(name) != name && strings.HasPrefix(name, "http") {
			return nil, errors.New("a trust policy is no place for a password; give such a URL to `rvctl sync` itself")
		}
		repository, err := oci.OpenRepository(input.LayoutWithin(dir, name))
		if err != nil {
			return nil, err
		}
		names = append(names, repository.String())
	}
	return names, nil
}

// threshold checks a setting, and returns it or its default.
func threshold(setting *int, byDefault, most int, of string) (*int, error) {
	n := *cmp.Or(setting, &byDefault)
	if n < 1 || n > most {
		return nil, fmt.Errorf("the threshold is %d, but must be from 1 to the number of %s, which is %d", n, of, most)
	}
	return &n, nil
}

// compileNames gives * and ? their shell meaning, except that they match "/" too.
func compileNames(patterns []string) (*regexp.Regexp, error) {
	wildcards := strings.NewReplacer(`\\`, `\\`, `\*`, `.*`, `\?`, `.`)
	alternatives := make([]string, len(patterns))
	for i, pattern := range patterns {
		alternatives[i] = wildcards.Replace(regexp.QuoteMeta(pattern))
	}
	return regexp.Compile(`(?s)\A(?:` + strings.Join(alternatives, "|") + `)\z`)
}

// keys returns the distinct keys among items, and the PEM of every item.
func (read readFunc) keys(items []string) (keys []trustedKey, texts []string, err error) {
	for _, item := range items {
		text, label, err := read.resolve(item, "-----BEGIN")
		if err != nil {
			return nil, nil, err
		}
		key, text, err := parseKey(text)
		if err != nil {
			return nil, nil, fmt.Errorf("%s: %w", label, err)
		}
		texts = append(texts, string(text))
		if !slices.ContainsFunc(keys, func(k trustedKey) bool { return k.fingerprint == key.fingerprint }) {
			keys = append(keys, key)
		}
	}
	return keys, texts, nil
}

func parseKey(text []byte) (k trustedKey, standardPEM []byte, err error) {
	if k.key, err = pki.ParsePublic(text); err != nil {
		return k, nil, err
	}
	if err := pki.CheckSigningKey(k.key); err != nil {
		return k, nil, err
	}
	if k.fingerprint, err = pki.Fingerprint(k.key); err != nil {
		return k, nil, err
	}
	standardPEM, err = pki.PublicPEM(k.key)
	return k, standardPEM, err
}
