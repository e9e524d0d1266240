package publishcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// checkImport keeps a flag from being ignored. cosign's users sign with --key.
func (f *publishFlags) checkImport(refresh bool) error {
	switch into := f.into; {
	case f.alsoImport:
	case refresh, into.Options.AllowRollback, into.Store.Location != "":
		return errors.New("--operation, --allow-rollback and --store have no effect without --import")
	case f.repository != "":
	case len(into.Trust.Keys) > 0:
		return errors.New("--key names a public key for --import or --push to trust; to sign with a key, use --sign-key")
	case into.Trust.File != "", into.Trust.NamesSigners():
		return errors.New("--trust and --certificate-* have no effect without --import or --push")
	}
	return nil
}

// importPolicy is the store's policy. Where there is none at all, the user is
// taken to trust the key that they sign with, and the roots that they named.
func (p *publication) importPolicy(ctx context.Context) (*verify.Policy, error) {
	trust := p.trust
	if !trust.NamesSigners() {
		trust.Roots = nil // they are for the log's reply, and must not alter a policy
	}
	policy, _, err := p.StorePolicy(ctx, &p.flags.into.Store, &trust)
	if !errors.Is(err, command.ErrNoPolicy) || len(p.roots) == 0 {
		return policy, err
	}
	signer := p.publisher.Signer
	rule := verify.PublisherRule{Identities: []verify.IdentityRule{{Subject: signer.ID().Subject, Issuer: signer.ID().Issuer, SourceRepository: signer.Job().SourceRepository}}}
	if signer.ID().Key != "" {
		key, err := pki.PublicPEM(signer.PublicKey())
		if err != nil {
			return nil, err
		}
		rule = verify.PublisherRule{Keys: []string{string(key)}}
	}
	return verify.NewPolicy(verify.PolicyFile{TrustedRoots: p.roots, Publishers: []verify.PublisherRule{rule}}, ".")
}

// rehearseImport finds what would stop the import while nothing is logged yet,
// by a dry run that overlooks the missing entries.
func (p *publication) rehearseImport(ctx context.Context, policy *verify.Policy, signed *manifest.Bundle) error {
	unlogged := &manifest.Bundle{PayloadType: signed.PayloadType, Payload: signed.Payload}
	for _, s := range signed.Signatures {
		unlogged.Signatures = append(unlogged.Signatures, &manifest.Signature{Bytes: s.Bytes, Certificate: s.Certificate, KeyHint: s.KeyHint, Timestamps: s.Timestamps})
	}
	im, where := p.ImportUnder(&p.flags.into, policy), p.flags.into.Store
	im.Options.InsecureAllowUnlogged, im.Store.DryRun, im.Store.AboutToLog, im.Warn, where.ComingSoon = true, true, true, nil, true
	_, err := p.importBundle(ctx, im, &where, unlogged)
	switch reason := fault.Reason(err); {
	case reason == "insecure-revocation": // it comes only of the rehearsal
		err = nil
	case reason == "no-timestamp" && p.logKeepsTime(): // so the rehearsal has not come as far as the certificate
		err = p.forOnePublisher(policy, func(publisher *verify.Publisher) error {
			return p.checkCertificates(signed, publisher.Rule().TrustedRoots)
		})
	}
	if err == nil && len(signed.Entries()) == 0 {
		err = p.checkLogs(ctx, policy)
	}
	if err != nil {
		return fmt.Errorf("nothing was logged, because --import would fail: %w", err)
	}
	return nil
}

// forOnePublisher wants a check to pass for one of the signer's publishers.
func (p *publication) forOnePublisher(policy *verify.Policy, check func(*verify.Publisher) error) (refusal error) {
	for _, publisher := range policy.Publishers() {
		if signer := p.publisher.Signer; publisher.Accepts(signer.ID(), signer.Job()) {
			err := check(publisher)
			if err == nil {
				return nil
			}
			refusal = cmp.Or(refusal, err)
		}
	}
	return refusal
}

// checkLogs wants enough of the job's logs to count for the signer.
func (p *publication) checkLogs(ctx context.Context, policy *verify.Policy) error {
	return p.forOnePublisher(policy, func(publisher *verify.Publisher) (refusal error) {
		need, count := *publisher.Rule().LogThreshold, 0
		for _, log := range p.publisher.Logs {
			err := log.CheckListed(ctx, publisher.Logs())
			uncosigned := log.Version() == 1 || log == rekor.Writer(p.ownLog) && p.flags.sign.ownLog.Witnesses == ""
			if err == nil && uncosigned && publisher.CheckWitnesses(&rekor.Checkpoint{}) != nil {
				err = fault.Refuse("witnesses", "the policy asks for witnesses for %s, and the log %s has none", publisher, log.Name())
			}
			if refusal = cmp.Or(refusal, err); err == nil {
				count++
			}
		}
		if count >= need {
			return nil
		}
		return cmp.Or(refusal, fault.Refuse("log-threshold", "the signatures of %s must be in %d trusted logs, and this job names %d", publisher, need, count))
	})
}

func (p *publication) importBundle(ctx context.Context, im *site.Import, where *command.StoreFlag, b *manifest.Bundle) ([]store.Event, error) {
	if err := im.AddBundle(b, p.refresh); err != nil {
		return nil, err
	}
	result, err := p.Commit(ctx, where, im)
	return result.Events, err
}
