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
	"github.com/rvctl/rvctl/manifest"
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

With no argument it packs the releases behind the store's live values, and all
the store's revocations. Of a folder it packs the files named *bundle.json.`,
		Example: "  rvctl audit pack --rekor-url https://log.example.com --out pack.json",
		RunE: func(cmd *cobra.Command, sources []string) error {
			if out == "" {
				return errors.New("name the pack's file with --out")
			}
			auditor, err := a.storeAuditor(cmd.Context(), &f)
			if err != nil {
				return err
			}
			var options audit.PackOptions
			if options.Since, err = a.sinceSizes(cmd.Context(), auditor, since); err != nil {
				return err
			}
			if options.Bundles, err = a.bundlesToPack(cmd.Context(), &f.store, sources); err != nil {
				return err
			}
			if len(options.Bundles) == 0 {
				a.Warn("there are no bundles to pack, so the pack brings only checkpoints")
			}
			report, err := auditor.Pack(cmd.Context(), out, options)
			if err = a.conclude(&f.auditFlags, report, err); err == nil {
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

func (a *app) bundlesToPack(ctx context.Context, where *command.StoreFlag, sources []string) ([]audit.Document, error) {
	if len(sources) > 0 {
		if where.Location != "" {
			return nil, errors.New("pack either the store or the bundles that you name, not both")
		}
		named, found, err := a.readDocuments(ctx, sources, "bundle.json")
		return append(named, found...), err
	}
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
			a.Warn("the store has only part of %s, or has it under other names; the other side gets all of it, under the signed names", release.Name)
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
