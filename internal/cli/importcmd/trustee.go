package importcmd

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/trustee/rvlist"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/verify"
)

func (a *app) setListCommand() *cobra.Command {
	var f command.ImportFlags
	var path string
	cmd := &cobra.Command{
		Use:     "set-reference-value-list --rv-list FILE",
		Short:   "Verify and store what a Trustee reference value list names",
		Example: "  rvctl set-reference-value-list --rv-list list.json --trust trust.yaml",
		Args:    command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if path == "" {
				return errors.New("give the list with --rv-list FILE")
			}
			text, err := a.ReadText(path)
			if err != nil {
				return err
			}
			items, err := rvlist.Parse(text)
			if err != nil {
				return input.FileError(path, err)
			}
			for i := range items {
				items[i].Source = besideList(items[i].Source, path)
			}
			return a.importItems(cmd.Context(), &f, items)
		},
	}
	cmd.Flags().StringVar(&path, "rv-list", "", "read the list from `FILE`, or - for standard input")
	f.Register(cmd)
	return cmd
}

// besideList looks beside the list for a relative file that is not in the
// working folder, where Trustee would look.
func besideList(source, list string) string {
	path, isFile := strings.CutPrefix(source, "file://")
	if !isFile || filepath.IsAbs(path) || !command.Missing(path) {
		return source
	}
	if beside := filepath.Join(filepath.Dir(list), path); !command.Missing(beside) {
		return "file://" + beside
	}
	return source
}

func (a *app) importItems(ctx context.Context, f *command.ImportFlags, items []rvlist.Item) error {
	im, err := a.NewImport(ctx, f)
	if err != nil {
		return err
	}
	if err := im.AddList(ctx, items); err != nil {
		return err
	}
	return a.importAndPrint(ctx, f, im)
}

type setValueFlags struct {
	command.ImportFlags
	provenanceType, payload    string
	artifactType, artifactName string
	rekorURL, rekorVersion     string
	protocol, uri              string
}

func (a *app) setValueCommand() *cobra.Command {
	var f setValueFlags
	cmd := &cobra.Command{
		Use:   "set-reference-value --provenance-type slsa|sample",
		Short: "Verify and store SLSA provenance, or store unsigned samples",
		Example: `  rvctl set-reference-value --provenance-type slsa --artifact-type binary --artifact-name app \
    --provenance-source-protocol file --provenance-source-uri provenance.trustee-bundle.json`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch strings.ToLower(f.provenanceType) {
			case "slsa":
				named := cmd.Flags().Changed("rekor-url")
				if !named && len(a.Defaults.RekorURLs) > 0 {
					f.rekorURL, named = a.Defaults.RekorURLs[0], true
				}
				return a.setSLSA(cmd.Context(), &f, named)
			case "sample":
				return a.setSample(cmd.Context(), &f)
			}
			return input.Unknown("--provenance-type", f.provenanceType, command.ProvenanceTypes)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.provenanceType, "provenance-type", "", "the `TYPE`: slsa, or sample with --insecure-allow-unsigned")
	flags.StringVar(&f.payload, "payload", "", "for sample: the JSON `FILE` of names and values")
	flags.StringVar(&f.artifactType, "artifact-type", "", "for slsa: the `TYPE` in the name measurement.TYPE.NAME")
	flags.StringVar(&f.artifactName, "artifact-name", "", "for slsa: the subject's `NAME`, or with no source the text to search for")
	flags.StringVar(&f.rekorURL, "rekor-url", command.PublicRekor, "with no source, search the index of the Rekor v1 at `URL`")
	flags.StringVar(&f.rekorVersion, "rekor-api-version", "auto", "the API's `VERSION`: auto, 1 or 2, which needs a source")
	flags.StringVar(&f.protocol, "provenance-source-protocol", "", "read the source with `PROTOCOL`: oci or file")
	flags.StringVar(&f.uri, "provenance-source-uri", "", "read the provenance from `URI`")
	flags.String("provenance-source-artifact", "bundle", "ignored: the content shows which `KIND` it is")
	f.Register(cmd)
	return cmd
}

func (a *app) setSLSA(ctx context.Context, f *setValueFlags, namedRekor bool) (err error) {
	if f.artifactType == "" || f.artifactName == "" {
		return errors.New("--provenance-type slsa needs --artifact-type and --artifact-name")
	}
	if versions := command.RekorVersions; !slices.Contains(versions, f.rekorVersion) {
		return input.Unknown("--rekor-api-version", f.rekorVersion, versions)
	}
	item := rvlist.Item{Item: verify.Item{SLSA: true, ID: f.artifactName, Type: f.artifactType}, RekorURL: f.rekorURL, Label: f.artifactName}
	switch {
	case f.protocol != "" && f.uri != "":
		item.Refresh = true
		if item.Source, err = rvlist.Source(f.protocol, f.uri); err != nil {
			return err
		}
	case f.protocol != "" || f.uri != "" || f.rekorVersion == "2":
		return errors.New("give both --provenance-source-protocol and --provenance-source-uri; only Rekor v1 can be searched without them")
	case f.Options.DryRun && !namedRekor:
		return a.printSearchPlan(item)
	}
	return a.importItems(ctx, &f.ImportFlags, []rvlist.Item{item})
}

// printSearchPlan keeps a dry run from contacting a host that the user did not name.
func (a *app) printSearchPlan(item rvlist.Item) error {
	if a.JSON {
		return a.PrintJSON(struct {
			DryRun   bool   `json:"dryRun"`
			RekorURL string `json:"rekorUrl"`
		}{true, web.Redact(item.RekorURL)})
	}
	a.Line("Would search %s for %q.", item.RekorURL, item.ID)
	a.Hint("Dry run: nothing was contacted. Name the log with --rekor-url to see what would change.")
	return nil
}

func (a *app) setSample(ctx context.Context, f *setValueFlags) error {
	if f.payload == "" {
		return errors.New("--provenance-type sample needs --payload FILE")
	}
	text, err := a.ReadText(f.payload)
	if err != nil {
		return err
	}
	im := a.ImportUnder(&f.ImportFlags, nil)
	if err := im.AddSample(text, false); err != nil {
		return input.FileError(f.payload, err)
	}
	return a.importAndPrint(ctx, &f.ImportFlags, im)
}
