package publishcmd

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/repository"
	"github.com/rvctl/rvctl/internal/sigstore/rekorapi"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/rekor"
)

// checkLogFlags keeps the flags from being ignored.
func checkLogFlags(f command.LogFlags, logs []rekor.Server) error {
	if f != (command.LogFlags{}) && !slices.ContainsFunc(logs, func(log rekor.Server) bool { return log.URL == home.EmbeddedLog }) {
		return errors.New("the --log-* flags are for your own log; to use it beside another, add --rekor-url " + home.EmbeddedLog)
	}
	return nil
}

// useEmbeddedLog also takes the home's signing key, if no other signer is named.
func (p *publication) useEmbeddedLog(ctx context.Context, server rekor.Server) (rekor.Writer, error) {
	dir, err := p.Home()
	if err != nil {
		return nil, err
	}
	if err := p.openOwnLog(ctx, dir, server); err != nil {
		return nil, err
	}
	if err := p.checkOwnLogAgainstBundles(ctx); err != nil {
		return nil, err
	}
	log := p.ownLog
	if err := p.PrepareLog(ctx, dir, p.flags.sign.ownLog, log); err != nil {
		return nil, err
	}
	root, err := trustroot.ForLog(log.Log())
	if err != nil {
		return nil, err
	}
	p.roots = append(p.roots, string(root))
	if p.publisher.Signer != nil || p.services.fulcioURL != "" {
		return log, nil
	}
	if p.publisher.Signer, err = p.OwnSigner(dir); err != nil {
		return nil, err
	}
	return log, p.EnsureOwnPolicy(dir, p.publisher.Signer, root)
}

func (p *publication) openOwnLog(ctx context.Context, dir home.Dir, server rekor.Server) (err error) {
	f, trusted := p.flags.sign.ownLog, p.publisher.TrustedLogs
	if len(p.flags.sign.readURLs) != len(p.services.logs) {
		server.ReadURL = "" // one for several logs is a server's
	}
	switch {
	case p.flags.out != "" && command.RelativePath(f.Folder(dir), p.flags.out) == ".":
		return errors.New("--out is the log's own folder; give the bundle another")
	case len(trusted) > 0 && f.NeedsNewKey(dir):
		return fault.Refuse("unknown-log", "nothing was logged, because this would start a new log, which --trusted-root cannot list; "+
			"name the log with --rekor-url, or with --log-dir and --log-key")
	case len(trusted) > 0 && f.Key != "" && f.IsNew(dir):
		return fault.Refuse("rollback", "there is no log in %s, and to start again one that --trusted-root lists would fork it; "+
			"give its latest copy as --log-dir", f.Folder(dir))
	}
	if p.ownLog, err = p.OwnLog(dir, f, server.ReadURL); err != nil {
		return err
	}
	if err := p.ownLog.CheckListed(ctx, trusted); len(trusted) > 0 && err != nil {
		return fmt.Errorf("nothing was logged, because %w", err)
	}
	return nil
}

// checkOwnLogAgainstBundles uses what a fresh runner has of the log's past: the revoked release and the last index.
func (p *publication) checkOwnLogAgainstBundles(ctx context.Context) error {
	if p.revokes != nil {
		if err := p.ownLog.CheckExtends(ctx, "the checkpoint in the release", rekorapi.Checkpoints(p.revokes.Entries())); err != nil {
			return err
		}
	}
	if p.repository == nil {
		return nil
	}
	index, err := p.repository.Pull(ctx, repository.IndexTag)
	if err == nil {
		return p.checkOwnLogAgainst(ctx, index)
	} else if !repository.IsAbsent(err) && fault.Status(err) == fault.StatusUnfinished {
		return err
	}
	return nil // the push says what is wrong with an index
}

// checkOwnLogAgainst is asked again at the job's turn, so of jobs that have each added to a copy of the log only one pushes.
func (p *publication) checkOwnLogAgainst(ctx context.Context, index oci.Document) error {
	if b, err := manifest.ParseBundle(index.Data); err == nil && p.ownLog != nil {
		return p.ownLog.CheckExtends(ctx, "the checkpoint in the index of "+p.repository.String(), rekorapi.Checkpoints(b.Entries()))
	}
	return nil
}
