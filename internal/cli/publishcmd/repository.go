package publishcmd

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

type indexJSON struct {
	Repository string    `json:"repository"`
	ID         string    `json:"id,omitempty"`
	Sequence   int64     `json:"sequence,omitzero"`
	Expires    time.Time `json:"expires,omitzero"`
	// Releases and Revocations count what it lists.
	Releases    int `json:"releases"`
	Revocations int `json:"revocations"`
}

func (j *indexJSON) set(x *manifest.Index) {
	*j = indexJSON{j.Repository, x.Repository, x.Sequence, x.Expires, len(x.Releases), len(x.Revocations)}
}

// repositoryPublisher needs the signer and the logs. Only flags say whom else it trusts:
// the home's own policy lists one key, and would shut out the publisher's other signers.
func (p *publication) repositoryPublisher() (_ *repository.Publisher, err error) {
	trust := p.trust
	named := trust.File != "" || trust.NamesSigners()
	var policies []*verify.Policy
	if named {
		policy, err := p.Policy(&trust)
		if err != nil {
			return nil, err
		}
		policies = append(policies, policy)
	}
	if signer := p.publisher.Signer; signer.ID().Key == "" && len(p.roots) > 0 {
		// Each tag and each workflow of one source repository has another subject.
		identity := verify.IdentityRule{Issuer: signer.ID().Issuer, SubjectRegexp: ".*", SourceRepository: signer.Job().SourceRepository}
		if identity.SourceRepository == "" {
			identity.Subject, identity.SubjectRegexp = signer.ID().Subject, ""
		}
		own, err := verify.NewPolicy(verify.PolicyFile{TrustedRoots: p.roots, Publishers: []verify.PublisherRule{{Identities: []verify.IdentityRule{identity}}}}, ".")
		if err != nil {
			return nil, err
		}
		policies = append([]*verify.Policy{own}, policies...)
	}
	return &repository.Publisher{
		Repository: p.repository, Sign: p.signIndex, CheckBase: p.checkOwnLogAgainst, Strict: named, Warn: func(message string) { p.Warn("%s", message) },
		Vouch: func(b *manifest.Bundle) error { return vouch(b, p.publisher.Signer.PublicKey(), policies) },
	}, nil
}

// vouch asks only who signed. Whether a release is logged, current and signed by enough of them is for each site to say.
func vouch(b *manifest.Bundle, own crypto.PublicKey, policies []*verify.Policy) error {
	keys := []crypto.PublicKey{own}
	for _, policy := range policies {
		for _, publisher := range policy.Publishers() {
			keys = append(keys, publisher.Keys()...)
		}
	}
	message := pki.NewMessage(b.PayloadType, b.Payload)
	for _, s := range b.Signatures {
		if slices.ContainsFunc(keys, func(key crypto.PublicKey) bool { return message.SignedBy(key, s.Bytes) }) {
			return nil
		}
	}
	refusal := fault.Refuse("untrusted-signer", "it is signed by someone else")
	if claims := signers.Claims(b); len(claims) > 0 {
		refusal = fault.Refuse("untrusted-signer", "it claims to be signed by %s", claims[0])
	}
	for _, policy := range policies {
		if _, refusal = policy.Verify(b, verify.Options{}); refusal == nil || slices.Contains([]string{"expired", "threshold"}, fault.Reason(refusal)) {
			return nil
		}
	}
	return refusal
}

func (p *publication) signIndex(ctx context.Context, index *manifest.Bundle) (_ *manifest.Bundle, err error) {
	dir, err := os.MkdirTemp("", "rvctl") // a second run signs another index, so nothing need outlast this one
	if err != nil {
		return nil, fault.Unfinished(err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	publisher := p.publisher
	publisher.BeforeLog, publisher.ProgressDir, publisher.PreferDSSE = p.checkAgainstRoots, "", false
	published, err := publisher.Publish(ctx, index, filepath.Join(dir, repository.IndexFile))
	if err != nil {
		return nil, err
	}
	return published.Bundle, nil
}

// checkRepository finds, before anything is logged, what would stop the push.
func (p *publication) checkRepository(ctx context.Context, to *repository.Publisher, e repository.Entry) error {
	if p.foundInRepository {
		// A registry could have another payload revoked in the release's place.
		if err := to.Vouch(p.revokes); err != nil && to.Strict {
			return fmt.Errorf("nothing was logged, because the repository's %s is not the publisher's: %w", e.Release, err)
		}
	}
	if p.revokes != nil && !p.foundInRepository && e.Release.Version != "" {
		if _, err := repository.Find(ctx, p.repository, e.Release.ID, e.Release.Version); err != nil {
			p.Warn("%s was not found in %s; sites that took it from another repository will not get this revocation", e.Release, p.repository)
		}
	}
	if err := to.Check(ctx, e); err != nil && e.Revokes == "" { // a revocation gets as far as it can
		return fmt.Errorf("nothing was logged, because --push would fail: %w", err)
	}
	return nil
}

// warnOfReplacedTag tells of a rebuilt release, or a revocation, that is about to take another payload's tag.
func (p *publication) warnOfReplacedTag(ctx context.Context, b *manifest.Bundle) {
	data, err := verify.Fetch(ctx, p.flags.pushTo, nil)
	if repository.IsAbsent(err) || verify.Retryable(err) {
		return
	}
	what := "other content"
	if old, err := manifest.ParseBundle(data); err == nil && old.Digest() == b.Digest() {
		return
	} else if err == nil {
		e, _ := repository.NewEntry(old)
		what = fmt.Sprintf("%s (%.19s)", cmp.Or(e.Release.String(), "another payload"), old.Digest())
		if e.Revokes != "" {
			what = "the revocation of " + what
		}
	}
	p.Warn("%s held %s, which this push replaces; --push REPOSITORY gives each release and revocation a tag of its own", p.flags.pushTo, what)
}
