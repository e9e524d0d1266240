package verify

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
)

// An identity is one entry of a publisher's identities.
type identity struct {
	label           string
	issuer, subject *regexp.Regexp
	conditions      []condition
	// bySource is set if it names a repository or an owner.
	bySource bool
}

func (i identity) names(s Signer) bool {
	return i.issuer.MatchString(s.Issuer) && i.subject.MatchString(s.Subject)
}

// unmet returns the first condition that a job fails, or nil.
func (i identity) unmet(job Job) *condition {
	for _, c := range i.conditions {
		if !c.holds(job) {
			return &c
		}
	}
	return nil
}

func (i identity) matches(s Signer, job Job) bool { return i.names(s) && i.unmet(job) == nil }

func newIdentities(rules []IdentityRule) (identities []identity, err error) {
	for i, rule := range rules {
		if slices.Contains(rules[:i], rule) {
			continue
		}
		next := identity{label: cmp.Or(rule.Subject, rule.SubjectRegexp), bySource: rule.SourceRepository+rule.SourceOwner != ""}
		if next.issuer, err = wholeMatch(rule.Issuer, rule.IssuerRegexp); err != nil {
			return nil, fmt.Errorf("the issuer of an identity %w", err)
		}
		if next.subject, err = wholeMatch(rule.Subject, rule.SubjectRegexp); err != nil {
			return nil, fmt.Errorf("the subject of an identity %w", err)
		}
		if next.conditions, err = newConditions(rule); err != nil {
			return nil, err
		}
		if next.bySource {
			next.label += " in " + cmp.Or(rule.SourceRepository, rule.SourceOwner)
		}
		identities = append(identities, next)
	}
	return identities, nil
}

func wholeMatch(exact, pattern string) (*regexp.Regexp, error) {
	switch {
	case exact == "" && pattern == "":
		return nil, errors.New("is missing")
	case exact != "" && pattern != "":
		return nil, errors.New("is given both exactly and as a pattern; keep one")
	case exact != "":
		pattern = regexp.QuoteMeta(exact)
	}
	// Compiled alone first, so that one such as "a)|(b" cannot slip its anchors.
	if _, err := regexp.Compile(pattern); err != nil {
		return nil, fmt.Errorf("is not a regular expression: %w", err)
	}
	return regexp.Compile(`\A(?:` + pattern + `)\z`)
}

// checkCertificate checks that a trusted authority issued the certificate, and
// that it was valid at each of the proven times, of which there must be one.
func (p *Publisher) checkCertificate(c *candidate, times []time.Time) (checkedSCT bool, err error) {
	if len(times) == 0 {
		return false, fault.Refuse("no-timestamp", "nothing trusted says when %s signed, so the certificate cannot be checked; "+
			"it needs an RFC 3161 timestamp from an authority in the trusted root, or an entry in Rekor v1", c.Signer)
	}
	for _, at := range times {
		if checkedSCT, err = trustroot.CheckCertificate(p.roots.material(), c.String(), c.certificate, at); err != nil {
			return false, err
		}
	}
	return checkedSCT, nil
}

// sameSigner reports whether two signatures are one signer's. A workflow that
// two repositories call is two signers only where the policy tells them apart.
func (p *Publisher) sameSigner(a, b Attestation) bool {
	repository := func(a Attestation) string {
		if slices.ContainsFunc(p.identities, func(i identity) bool { return i.bySource && i.matches(a.Signer, a.Job) }) {
			return strings.ToLower(a.SourceRepository)
		}
		return ""
	}
	return a.Signer == b.Signer && repository(a) == repository(b)
}

// distinctSigners counts signers toward the threshold. Each entry of the
// policy counts once and each signer once, so the identities that count are a
// largest matching between the two.
func (p *Publisher) distinctSigners(signers []Attestation) (count int) {
	takenBy := make([]*Attestation, len(p.identities))
	var seat func(s *Attestation, tried []bool) bool
	seat = func(s *Attestation, tried []bool) bool {
		for i, entry := range p.identities {
			if !tried[i] && entry.matches(s.Signer, s.Job) {
				if tried[i] = true; takenBy[i] == nil || seat(takenBy[i], tried) {
					takenBy[i] = s
					return true
				}
			}
		}
		return false
	}
	for i := range signers {
		if s := &signers[i]; s.Key != "" || seat(s, make([]bool, len(p.identities))) {
			count++
		}
	}
	return count
}
