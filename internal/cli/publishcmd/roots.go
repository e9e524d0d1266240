package publishcmd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/sigstore/signers"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/internal/sigstore/tufroot"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/verify"
)

// fetchSigstore serves --sigstore, and returns nil without it. It leaves alone
// what `trust update` has stored, so that publishing never changes whom a home trusts.
func (a *app) fetchSigstore(ctx context.Context, f *publishFlags) (_ *tufroot.Update, err error) {
	switch sigstore := f.into.Trust.Sigstore; {
	case !sigstore && f.sign.tuf.Given():
		return nil, errors.New("--tuf-url and --tuf-root have no effect without --sigstore")
	case !sigstore:
		return nil, nil
	case f.sign.signingConfig != "":
		return nil, errors.New("--sigstore fetches a signing config, so it cannot go with --signing-config")
	}
	dir, err := a.Home()
	if err != nil {
		return nil, err
	}
	state := dir.TUF()
	if f.dryRun {
		if state, err = os.MkdirTemp("", "rvctl"); err != nil {
			return nil, fault.Unfinished(err)
		}
		defer func() { err = errors.Join(err, os.RemoveAll(state)) }()
	}
	update, err := f.sign.tuf.Fetch(ctx, state)
	if err == nil && update.SigningConfig == nil {
		err = fmt.Errorf("the TUF repository %s has no signing config; use `rvctl trust update` and name the services with flags", web.Redact(f.sign.tuf.URL()))
	}
	return update, err
}

// readRoots takes the roots of --trusted-root and --sigstore.
func (p *publication) readRoots(sigstore *tufroot.Update) error {
	paths := p.trust.Roots
	for _, path := range paths {
		roots, err := trustroot.ReadAll(path)
		if err != nil {
			return err
		}
		hasLog := slices.ContainsFunc(roots, func(root *trustroot.Root) bool { return len(root.Logs) > 0 })
		if !hasLog && len(paths) == 1 && sigstore == nil && !p.services.onlyEmbedded() {
			return fmt.Errorf("%s: lists no log, so it cannot vouch for the reply", path)
		}
		for _, root := range roots {
			p.trustRoot(root)
		}
	}
	if sigstore == nil {
		return nil
	}
	root, err := trustroot.Parse(sigstore.TrustedRoot)
	if err != nil {
		return fmt.Errorf("the trusted root from %s: %w", web.Redact(p.flags.sign.tuf.URL()), err)
	}
	p.trustRoot(root)
	p.trust.Sigstore, p.trust.Roots = false, append(slices.Clone(paths), root.JSON)
	return nil
}

func (p *publication) trustRoot(root *trustroot.Root) {
	p.roots, p.publisher.TrustedLogs = append(p.roots, root.JSON), append(p.publisher.TrustedLogs, root.Logs...)
}

// checkAgainstRoots finds, before the log, a certificate or timestamp that the given roots would refuse.
func (p *publication) checkAgainstRoots(signed *manifest.Bundle) error {
	if len(p.trust.Roots) == 0 {
		return nil
	}
	if err := p.checkCertificates(signed, p.roots); err != nil {
		return fmt.Errorf("nothing was logged, because %w", err)
	}
	return nil
}

// checkCertificates looks at the job's own keyless signatures that have no entry yet.
func (p *publication) checkCertificates(signed *manifest.Bundle, roots []string) error {
	trusted, err := trustroot.Material(roots)
	if err != nil {
		return err
	}
	own := p.publisher.Signer.ID()
	for _, s := range signed.Signatures {
		certificate, claim, err := signers.ParseCertificate(s.Certificate)
		if err != nil || verify.Signer(claim.ID) != own || len(s.Entries) > 0 {
			continue
		}
		times := trustroot.Stamped(trusted, s.Bytes, s.Timestamps)
		if len(times) == 0 && !p.logKeepsTime() {
			return fault.Refuse("no-timestamp", "the timestamp is not from an authority that the trusted root lists; the root is stale, or of another Sigstore")
		}
		for _, at := range append(times, certificate.NotBefore) {
			if _, err := trustroot.CheckCertificate(trusted, own.String(), certificate, at); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p *publication) logKeepsTime() bool {
	return slices.ContainsFunc(p.publisher.Logs, func(log rekor.Writer) bool { return log.Version() == 1 })
}
