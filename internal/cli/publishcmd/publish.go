// Package publishcmd holds the publisher's commands: release, sign, revoke, index and diff.
package publishcmd

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/pki"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/release"
	"github.com/rvctl/rvctl/verify"
)

type app struct{ *command.Env }

// Commands returns the package's commands.
func Commands(env *command.Env) []*cobra.Command {
	a := &app{env}
	return []*cobra.Command{a.releaseCommand(), a.signCommand(), a.revokeCommand(), a.indexCommand(), a.diffCommand()}
}

// publishFlags are the flags that release, revoke and sign share.
type publishFlags struct {
	sign                       signFlags
	file, out                  string
	repository                 string
	repositoryIsFor            string // the release id, if the repository is that of a file which no flag named
	supersede                  bool
	pushProtocol, pushTo, part string
	alsoImport, dryRun         bool
	operation                  string
	into                       command.ImportFlags
}

func (f *publishFlags) register(cmd *cobra.Command, outUsage string) {
	flags := cmd.Flags()
	flags.StringVarP(&f.out, "out", "o", "", outUsage)
	flags.BoolVar(&f.dryRun, "dry-run", false, "show what would be signed and where it would go; sign and write nothing")
	f.sign.register(cmd, &f.into.Trust)
	flags.StringVar(&f.repository, "push", "", "publish in `REPOSITORY`, with its next index: oci://REGISTRY/REPO or oci-layout://DIR")
	flags.StringVar(&f.pushTo, "provenance-store-uri", "", "push to `URI`: oci://REGISTRY/REPO:TAG or oci-layout://DIR:TAG")
	flags.StringVar(&f.pushProtocol, "provenance-store-protocol", "", "push with `PROTOCOL`, which can only be oci")
	flags.StringVar(&f.part, "provenance-store-artifact", string(release.WholeBundle), "push this `PART`: bundle, or only its payload or dsse envelope")
	flags.BoolVar(&f.alsoImport, "import", false, "verify the result and import it into the store")
	flags.StringVar(&f.operation, "operation", "add", "with --import: "+command.OperationUsage)
	flags.BoolVar(&f.into.Options.AllowRollback, "allow-rollback", false, "with --import: admit a release that a refresh has superseded")
	f.into.Store.Register(cmd)
}

func (f *publishFlags) registerSupersede(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.supersede, "supersede", false, "with --push: have sites retire the lower versions of this release's id")
}

func (f *publishFlags) choosesLog() bool {
	return len(f.sign.rekorURLs) > 0 || f.sign.signingConfig != "" || f.into.Trust.Sigstore || f.sign.ownLog != command.LogFlags{}
}

// A publication is a document on its way. preparePublication checks all that it
// can before the artifacts are measured, and run all the rest before the log.
type publication struct {
	*app
	flags     *publishFlags
	services  *services
	publisher release.Publisher
	refresh   bool
	// trust is the trust flags, with the root of --sigstore among the others.
	trust command.TrustFlags
	roots []string // the text of those roots, and of the own log's
	// repository is that of --push, or nil.
	repository *oci.Repository
	// ownLog is the embedded log, once it is open.
	ownLog *rekor.Embedded

	revokes           *manifest.Bundle
	foundInRepository bool
}

func (a *app) preparePublication(ctx context.Context, f *publishFlags) (p *publication, err error) {
	p = &publication{app: a, flags: f, trust: f.into.Trust}
	if p.refresh, err = rvlist.ParseOperation(f.operation); err != nil {
		return nil, err
	}
	if err := cmp.Or(f.checkPush(), f.checkImport(p.refresh)); err != nil {
		return nil, err
	}
	if f.repository != "" {
		if p.repository, err = oci.OpenRepository(f.repository); err != nil {
			return nil, fmt.Errorf("--push: %w", err)
		}
	}
	if !f.choosesLog() && len(a.Defaults.RekorURLs) > 0 {
		f.sign.rekorURLs = a.Defaults.RekorURLs
		a.Hint("The home's defaults.yaml sets --rekor-url.")
	}
	sigstore, err := a.fetchSigstore(ctx, f)
	if err != nil {
		return nil, err
	}
	if p.services, err = f.sign.services(sigstore); err != nil {
		return nil, err
	}
	if err := p.readRoots(sigstore); err != nil {
		return nil, err
	}
	p.publisher.TimestampURLs, p.publisher.BeforeLog = p.services.timestampURLs, p.checkAgainstRoots
	if f.sign.key.Reference != "" && (!f.dryRun || !pki.InKMS(f.sign.key.Reference)) {
		if p.publisher.Signer, err = a.LoadSigner(ctx, &f.sign.key); err != nil {
			return nil, err
		}
	}
	if err := p.tryPush(ctx); err != nil {
		return nil, fmt.Errorf("%w\nNothing was signed or logged", err)
	}
	return p, nil
}

// tryPush finds what would stop the push. A dry run may reach nothing, and so checks only the reference.
func (p *publication) tryPush(ctx context.Context) (err error) {
	if p.flags.dryRun {
		ctx = allowlist.With(ctx, allowlist.Limits{})
	}
	if p.repository != nil {
		err = p.repository.CheckPush(ctx)
	}
	if p.flags.pushTo != "" && (err == nil || fault.Reason(err) != "") {
		err = cmp.Or(oci.CheckPush(ctx, p.flags.pushTo), err)
	}
	if reason := fault.Reason(err); reason == allowlist.HostNotAllowed || reason == allowlist.FileNotAllowed {
		return nil
	}
	return err
}

func (f *publishFlags) checkPush() (err error) {
	switch parts := command.PushedParts; {
	case f.supersede && f.repository == "":
		return errors.New("--supersede is said by a repository's index, so it needs --push REPOSITORY")
	case !slices.Contains(parts, f.part):
		return input.Unknown("artifact to push", f.part, parts)
	case f.pushProtocol != "" && !slices.Contains(command.PushProtocols, f.pushProtocol):
		return fmt.Errorf("unknown --provenance-store-protocol %q; the only one is %s", f.pushProtocol, strings.Join(command.PushProtocols, ", "))
	case f.pushProtocol != "" && f.pushTo == "":
		return errors.New("--provenance-store-protocol needs --provenance-store-uri")
	case f.pushTo != "":
		f.pushTo, err = rvlist.Source("oci", f.pushTo)
	}
	return err
}

// connect finds the logs and the signer. A keyless signer's certificate lasts
// minutes, so this comes after the measuring.
func (p *publication) connect(ctx context.Context) (err error) {
	for _, server := range p.services.logs {
		var log rekor.Writer
		if server.URL == home.EmbeddedLog {
			log, err = p.useEmbeddedLog(ctx, server)
		} else {
			log, err = rekor.NewWriter(ctx, server)
		}
		if err != nil {
			return err
		}
		p.publisher.Logs = append(p.publisher.Logs, log)
	}
	if p.services.fulcioURL != "" {
		p.publisher.Signer, err = p.keylessSigner(ctx, p.services.fulcioURL, p.flags.sign.identityToken)
	}
	return err
}

// run signs and logs b, writes it to path, and pushes and imports it if asked.
func (p *publication) run(ctx context.Context, b *manifest.Bundle, path string, addSigner bool) (*publishResult, error) {
	entry, err := repository.NewEntry(b)
	if entry.Supersedes = p.flags.supersede; err != nil {
		return nil, err
	} else if entry.Supersedes && (entry.Revokes != "" || entry.Release.Version == "") {
		return nil, errors.New("--supersede is for a release that signs its version")
	}
	if err := p.flags.checkOwnRelease(entry.Release); err != nil {
		return nil, err
	}
	result := newPublishResult(entry, path, p)
	if p.flags.dryRun {
		return result, nil
	}
	if err := p.connect(ctx); err != nil {
		return nil, err
	}
	p.warnOfOtherRevoker()
	var to *repository.Publisher
	if p.repository != nil {
		if to, err = p.repositoryPublisher(); err != nil {
			return nil, err
		}
		if err := p.checkRepository(ctx, to, entry); err != nil {
			return nil, err
		}
	}
	var policy *verify.Policy
	if p.flags.alsoImport {
		if policy, err = p.importPolicy(ctx); err != nil {
			return nil, err
		}
		p.publisher.BeforeLog = func(signed *manifest.Bundle) error {
			if err := p.checkAgainstRoots(signed); err != nil {
				return err
			}
			return p.rehearseImport(ctx, policy, signed)
		}
	}

	publish := p.publisher.Publish
	if addSigner {
		publish = p.publisher.Cosign
	}
	published, err := publish(ctx, b, path)
	if err != nil {
		return nil, canResume(err)
	}
	result.setPublished(published, p.publisher.Signer.ID())
	p.warnOfShortLogIDs(published, path)
	entry.Bundle = published.Bundle
	if err := p.push(ctx, to, entry, result); err != nil {
		return nil, canResume(fmt.Errorf("%s is signed and logged, but not pushed: %w", path, err))
	}
	if p.flags.alsoImport {
		events, err := p.importBundle(ctx, p.ImportUnder(&p.flags.into, policy), &p.flags.into.Store, published.Bundle)
		if err != nil {
			return nil, canResume(fmt.Errorf("%s is signed and logged, but not imported: %w", path, err))
		}
		result.events, result.Imported = events, command.ToEventsJSON(events)
	}
	return result, nil
}

// push serves --push, unless to is nil, and then --provenance-store-uri.
func (p *publication) push(ctx context.Context, to *repository.Publisher, entry repository.Entry, result *publishResult) (err error) {
	if to != nil {
		pushed, err := to.Publish(ctx, entry)
		if err != nil && entry.Revokes != "" {
			if _, _, absent := p.repository.Describe(ctx, entry.Tag()); absent == nil {
				p.Warn("sites will find the revocation at the tag %s, though no index lists it yet", entry.Tag())
			}
		}
		if err != nil {
			return err
		}
		result.Pushed.Digest = pushed.Digest
		result.Index.set(pushed.Index)
	}
	if p.flags.pushTo != "" {
		p.warnOfReplacedTag(ctx, entry.Bundle)
		result.Pushed.Digest, err = release.Push(ctx, p.flags.pushTo, result.published, release.Part(p.flags.part))
	}
	return err
}

func (p *publication) warnOfShortLogIDs(published *release.Published, path string) {
	if slices.ContainsFunc(published.Entries, func(e *rekor.Entry) bool { return len(e.GetLogId().GetKeyId()) < sha256.Size }) {
		p.Warn("%s: an entry was rebuilt from tiles, which do not give the log's whole ID; rvctl verifies it, but for other Sigstore tools run again with --trusted-root", path)
	}
}

func canResume(err error) error {
	if fault.Status(err) != fault.StatusUnfinished {
		return err
	}
	return fmt.Errorf("%w\nRun it again: it finishes the job with the same signature and no second log entry", err)
}
