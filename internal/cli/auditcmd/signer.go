package auditcmd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
)

const (
	scanProgressEvery = 5 * time.Second
	// longScan is the number of entries left at which the user is told of --from.
	longScan = 1_000_000
)

type signerFlags struct {
	storeAuditFlags
	watch   watchFlags
	options audit.SignerOptions
	known   []string
	from    string
}

func (a *app) auditSignerCommand() *cobra.Command {
	var f signerFlags
	cmd := &cobra.Command{
		Use:   "signer",
		Short: "Find log entries by a publisher's key or identity that no known bundle explains",
		Long: `Find every log entry made with a publisher's key or identity, and fail if one
signs no known release, revocation, index, statement or file, which may mean a
stolen key. It passes only if it has read every log that the publisher may use.

Known is what --known names. Without it, or with --store as well, the store's
bundles are known, and what lies in the trust policy's repositories.`,
		Example: `  rvctl audit signer --publisher platform --known releases/ --rekor-url https://log.example.com
  rvctl audit signer --rekor-url https://log.example.com --from now --watch 5m`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return a.auditSigner(cmd.Context(), &f) },
	}
	flags := cmd.Flags()
	flags.StringArrayVar(&f.publishers, "publisher", nil, "look only for the policy's publisher `NAME`; repeatable")
	flags.StringArrayVar(&f.known, "known", nil, "expect the bundles in this folder, repository or `SOURCE`; repeatable")
	flags.StringVar(&f.from, "from", "", "leave out the entries before `INDEX`, or before \"now\"; later runs keep this start")
	flags.BoolVar(&f.options.Rescan, "rescan", false, "forget the last scan, and read the log from its start or from --from")
	f.watch.register(cmd)
	f.register(cmd)
	return cmd
}

func (f *signerFlags) parse() error {
	if f.options.FromNow = f.from == "now"; f.from != "" && !f.options.FromNow {
		index, err := strconv.ParseUint(f.from, 10, 63)
		if err != nil {
			return fmt.Errorf("--from: %q is neither the index of a log entry, such as 139000000, nor \"now\"", f.from)
		}
		f.options.From = &index
	}
	switch {
	case f.watch.interval != "" && f.options.Rescan:
		return errors.New("--rescan would start over in every round; run it once without --watch")
	case f.watch.interval != "" && slices.Contains(f.known, "-"):
		return errors.New("--watch reads --known again in every round, which standard input does not allow; name a file or a folder")
	}
	return nil
}

func (a *app) auditSigner(ctx context.Context, f *signerFlags) error {
	if err := f.parse(); err != nil {
		return err
	}
	auditor, err := a.storeAuditor(ctx, &f.storeAuditFlags)
	if err != nil {
		return err
	}
	warnOfNone := sync.OnceFunc(func() {
		a.Warn("no bundle is known, so none of the signers' entries can be explained; name the real ones with --known")
	})
	return a.runOrWatch(ctx, "signer", &f.auditFlags, &f.watch, func(ctx context.Context) (_ *audit.Report, err error) {
		options := f.options
		options.Publishers = f.publishers
		if options.Known, err = a.knownDocuments(ctx, f, auditor.Policy); err != nil {
			return nil, err
		}
		if len(options.Known) == 0 {
			warnOfNone()
		}
		options.Progress = a.scanProgress()
		return auditor.Signer(ctx, options)
	})
}

func (a *app) scanProgress() func(done, total uint64) {
	last := time.Now()
	offerStart := sync.OnceFunc(func() {
		a.Hint("An interrupted scan goes on where it stopped. To leave old entries out, run with --rescan and --from INDEX or --from now.")
	})
	return func(done, total uint64) {
		if time.Since(last) < scanProgressEvery {
			return
		}
		last = time.Now()
		if a.Hint("Read %d of %d entries.", done, total); total-done > longScan {
			offerStart()
		}
	}
}
