package publishcmd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/cli/home"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/sigstore/trustroot"
	"github.com/rvctl/rvctl/rekor"
)

// ownLogFlags describe the publisher's own log.
type ownLogFlags struct {
	command.LogFlags
	witnesses string
}

func (f *ownLogFlags) register(flags *pflag.FlagSet) {
	f.Register(flags)
	flags.StringVar(&f.witnesses, "log-witnesses", "", "have that log cosigned by the witnesses in this policy `FILE`")
}

// check keeps the flags from being ignored.
func (f *ownLogFlags) check(logs []rekor.Server) error {
	if *f != (ownLogFlags{}) && !slices.ContainsFunc(logs, func(log rekor.Server) bool { return log.URL == command.EmbeddedLog }) {
		return errors.New("the --log-* flags are for your own log; to use it beside another, add --rekor-url " + command.EmbeddedLog)
	}
	return nil
}

// useEmbeddedLog also takes the home's signing key, if no other signer is named.
func (p *publication) useEmbeddedLog(ctx context.Context, server rekor.Server) (rekor.Writer, error) {
	dir, err := p.Home()
	if err != nil {
		return nil, err
	}
	log, err := p.openOwnLog(ctx, dir, server)
	if err != nil {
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

func (p *publication) openOwnLog(ctx context.Context, dir home.Dir, server rekor.Server) (log *rekor.Embedded, err error) {
	f, trusted := p.flags.sign.ownLog, p.publisher.TrustedLogs
	var o rekor.EmbeddedOptions
	if len(p.flags.sign.readURLs) == len(p.services.logs) { // one for several logs is a server's
		o.Published = server.ReadURL
	}
	if f.witnesses != "" {
		if o.Witnesses, err = input.ReadText(f.witnesses); err != nil {
			return nil, err
		}
		o.Witnesses = append(o.Witnesses, '\n') // an empty file is a mistake, and must not pass for none
	}
	if len(trusted) > 0 && f.NeedsNewKey(dir) {
		return nil, fault.Refuse("unknown-log", "nothing was logged, because this would start a new log, which --trusted-root cannot list; "+
			"name the log with --rekor-url, or with --log-dir and --log-key")
	}
	if log, err = p.OwnLog(ctx, dir, f.LogFlags, o); err != nil {
		return nil, err
	}
	if err := log.CheckListed(ctx, trusted); len(trusted) > 0 && err != nil {
		return nil, fmt.Errorf("nothing was logged, because %w", err)
	}
	if err := p.PrepareLog(ctx, dir, f.LogFlags, log); err != nil {
		return nil, err
	}
	if sameFolder(p.flags.out, f.Folder(dir)) {
		return nil, errors.New("--out is the log's own folder; give the bundle another")
	}
	return log, nil
}

func sameFolder(a, b string) bool {
	first, _ := os.Stat(a)
	second, _ := os.Stat(b)
	return os.SameFile(first, second)
}
