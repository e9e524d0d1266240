package auditcmd

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/audit"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

func (a *app) auditPackCommand() *cobra.Command {
	var f storeAuditFlags
	var out string
	var since []string
	cmd := &cobra.Command{
		Use:   "pack [SOURCE|DIR]... --out FILE",
		Short: "Write bundles, checkpoints and proofs to one file, for import across an air gap",
		Long: `Audit bundles, and write them to one file with the logs' latest checkpoints and
the proofs that "rvctl import" needs to check it all without a network.

With no argument it packs the releases behind the store's live values, with all
its revocations and indexes. Of a folder it packs the files named *bundle.json.`,
		Example: "  rvctl audit pack --rekor-url https://log.example.com --out pack.json",
		RunE: func(cmd *cobra.Command, sources []string) error {
			if out == "" {
				return errors.New("name the pack's file with --out")
			}
			auditor, err := a.storeAuditor(cmd.Context(), &f)
			if err != nil {
				return err
			}
			options, err := a.packOptions(cmd.Context(), &f.store, sources)
			if err != nil {
				return err
			}
			if options.Since, err = a.sinceSizes(cmd.Context(), auditor, since); err != nil {
				return err
			}
			if len(options.Bundles) == 0 {
				a.Warn("there are no bundles to pack, so the pack brings only checkpoints")
			}
			report, err := auditor.Pack(cmd.Context(), out, options)
			if err = a.conclude(&f.auditFlags, report, err); err == nil {
				a.warnOfGaps(report)
				a.Hint("Wrote %s. On the other side, run: rvctl import %s", out, printable.ShellWord(out))
			}
			return err
		},
	}
	cmd.Flags().StringVarP(&out, "out", "o", "", "write the pack to `FILE`")
	cmd.Flags().StringArrayVar(&since, "since", nil, "also prove growth from this log `SIZE`, or from an earlier pack's file; repeatable")
	f.register(cmd)
	return cmd
}

func (a *app) sinceSizes(ctx context.Context, auditor *audit.Auditor, since []string) (sizes []uint64, err error) {
	for _, word := range since {
		if size, err := strconv.ParseUint(word, 10, 64); err == nil {
			sizes = append(sizes, size)
			continue
		}
		data, err := a.Fetch(ctx, word)
		if err != nil {
			return nil, fmt.Errorf("--since takes a size or a pack: %w", err)
		}
		more, err := auditor.PackSizes(data)
		if err != nil {
			return nil, fmt.Errorf("--since %s: %w", word, err)
		}
		sizes = append(sizes, more...)
	}
	return sizes, nil
}

func (a *app) warnOfGaps(report *audit.Report) {
	if report.Result == audit.Skipped {
		a.Warn("no log was read, so the pack has no checkpoint, and the other side cannot notice a forked log; name the log with --rekor-url")
	}
	for _, subject := range report.Subjects {
		if step := subject.Steps[0]; step.Step == "packed" {
			a.Warn("%s is %s", subject.Name, step.Detail)
		}
	}
}

func (a *app) packOptions(ctx context.Context, where *command.StoreFlag, sources []string) (o audit.PackOptions, err error) {
	if len(sources) > 0 {
		if where.Location != "" {
			return o, errors.New("pack either the store or the bundles that you name, not both")
		}
		named, found, err := a.readDocuments(ctx, sources, "bundle.json")
		return audit.PackOptions{Bundles: append(named, found...)}, err
	}
	// The indexes come first: a sync in between then adds bundles, and none goes missing.
	where.Required, o.OfStore = true, true
	if err := a.WithStore(ctx, where, command.KeepAbsent, func(s *store.Store) error {
		return site.FillPack(ctx, s, &o, func(message string) { a.Warn("%s", message) })
	}); err != nil {
		return o, err
	}
	o.Bundles, err = a.bundlesToPack(ctx, where)
	return o, err
}

func (a *app) bundlesToPack(ctx context.Context, where *command.StoreFlag) ([]audit.Document, error) {
	releases, err := a.liveReleases(ctx, where, time.Time{})
	if err != nil {
		return nil, err
	}
	documents, err := a.storedBundles(ctx, where, manifest.RevocationType)
	for _, release := range releases {
		if release.Insecure != "" {
			a.Warn("%s is %s, and stays out of the pack", release.Name, release.Insecure)
			continue
		}
		if !storedWhole(release) {
			a.Warn("the store has only part of %s, or has it under other names; a pack carries all of a release under the signed names, or none", release.Name)
		}
		documents = append(documents, release.Document)
	}
	return documents, err
}

// storedWhole reports whether the store has a release as an import of its bundle would leave it.
func storedWhole(release audit.Release) bool {
	b, err := manifest.ParseBundle(release.Data)
	if err != nil {
		return true // the audit will say what is wrong
	}
	m, err := manifest.Parse(b.Payload)
	if err != nil {
		return true // a SLSA statement's values have no signed names
	}
	names := func(values []manifest.Value) (names []string) {
		for _, value := range values {
			names = append(names, value.Name)
		}
		slices.Sort(names)
		return slices.Compact(names)
	}
	return slices.Equal(names(m.ReferenceValues()), names(release.Stored))
}
