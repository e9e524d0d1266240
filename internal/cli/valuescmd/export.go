package valuescmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rvctl/rvctl/internal/atomicfile"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
)

type exportFlags struct {
	store                    command.StoreFlag
	format, out, trustee, at string

	keepRecords     bool
	name, namespace string

	manifest  string
	exclusive bool

	profile, validUntil, certificate string
	key                              command.KeyFlags
}

// An export is a document, and what the user should know of it.
type export struct {
	data    []byte
	summary string
	// used holds the live values that went into it.
	used []site.Value
}

// exportFormats holds each format with the flags that only some formats take.
var exportFormats = map[string][]string{
	"localjson": {"trustee", "keep-records"},
	"configmap": {"trustee", "keep-records", "name", "namespace"},
	"sample":    {"trustee"},
	"opa-data":  {"trustee"},
	"contrast":  {"manifest", "exclusive"},
	"corim":     {"profile", "valid-until", "sign-key", "certificate", "password-file"},
}

// Formats lists what values export writes.
func Formats() []string { return slices.Sorted(maps.Keys(exportFormats)) }

func (a *app) valuesExportCommand() *cobra.Command {
	var f exportFlags
	cmd := &cobra.Command{
		Use:   "export --format FORMAT",
		Short: "Write the live values as a file for Trustee, OPA, Contrast or Veraison",
		Long: `Write the live values as a file for Trustee, OPA, Contrast or Veraison.

  localjson  the file of Trustee's LocalJson storage
  configmap  that file in trustee-operator's ConfigMap
  sample     a message for Trustee's register call
  opa-data   a data document that gives OPA data.reference
  contrast   a Contrast manifest, with the values merged into it
  corim      a CoRIM for Veraison

A name whose last value was revoked or has expired gets a value that cannot match.
Export again after each import, and before a value expires.`,
		Example: `  rvctl values export --format configmap --trustee v0.17 \
    --name trusteeconfig-rvps-reference-values | kubectl apply -f -
  rvctl values export --format contrast --manifest manifest.json --out manifest.json`,
		Args: command.Operands(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkExportFlags(cmd, f.format); err != nil {
				return err
			}
			return a.exportValues(cmd.Context(), &f)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.format, "format", "", "the `FORMAT`, as listed above")
	flags.StringVarP(&f.out, "out", "o", "", "replace `FILE` in one step (default standard output)")
	flags.StringVar(&f.trustee, "trustee", "", trusteeUsage())
	flags.StringVar(&f.at, "at", "", "judge expiry at `TIME` instead of now")
	f.registerForTrustee(flags)
	flags.StringVar(&f.manifest, "manifest", "", "for contrast: the manifest `FILE` to merge into")
	flags.BoolVar(&f.exclusive, "exclusive", false, "for contrast: also remove the entries that the store knows nothing of")
	flags.StringVar(&f.profile, "profile", "", "for corim: the `PROFILE`, snp or psa (default the one that the store has values for)")
	flags.StringVar(&f.validUntil, "valid-until", "", "for corim: end its validity at `TIME`, if no value expires before")
	flags.StringVar(&f.certificate, "certificate", "", "for corim: the key's certificate, and then its issuers, in this `PEM` file")
	f.key.Register(cmd.Flags(), "for corim: sign with the private key in this `PEM` file")
	f.store.Register(cmd)
	return cmd
}

func (f *exportFlags) registerForTrustee(flags *pflag.FlagSet) {
	flags.BoolVar(&f.keepRecords, "keep-records", false, "for localjson and configmap: give no record an expiry, so that Trustee drops none")
	flags.StringVar(&f.name, "name", rvps.DefaultConfigMap, "for configmap: its `NAME`")
	flags.StringVar(&f.namespace, "namespace", rvps.DefaultNamespace, "for configmap: its `NAMESPACE`")
}

func trusteeUsage() string {
	return fmt.Sprintf("for Trustee `VERSION`: %s to %s, or %s (default %[2]s)", trustee.V013, trustee.Newest, trustee.Anolis)
}

func checkExportFlags(cmd *cobra.Command, format string) error {
	names := Formats()
	if format == "" {
		return fmt.Errorf("choose a --format: %s", strings.Join(names, ", "))
	} else if exportFormats[format] == nil {
		return input.Unknown("--format", format, names)
	}
	for _, other := range names {
		for _, flag := range exportFormats[other] {
			if cmd.Flags().Changed(flag) && !slices.Contains(exportFormats[format], flag) {
				return fmt.Errorf("--%s has no meaning for --format %s", flag, format)
			}
		}
	}
	return nil
}

// errEmptyStore keeps a mistyped --store from wiping a verifier's values.
func errEmptyStore() error {
	return fault.Refuse("no-value", "the store has never held a value; check --store and --home, or run rvctl import")
}

func (a *app) exportValues(ctx context.Context, f *exportFlags) error {
	version, versionErr := trustee.ParseVersion(f.trustee)
	at, atErr := command.TimeFlag("at", f.at)
	if err := cmp.Or(versionErr, atErr); err != nil {
		return err
	}
	at = cmp.Or(at, time.Now())
	if f.out == "-" {
		f.out = ""
	}
	if a.JSON && f.out == "" && (f.format == "configmap" || f.format == "corim") {
		return fmt.Errorf("the format %s is not JSON, so --json needs --out FILE", f.format)
	}
	build, withMeasurements := a.exportContrast, true
	if f.format == "corim" {
		build = a.exportCoRIM
	} else if f.format != "contrast" {
		withMeasurements = false
		build = func(_ context.Context, f *exportFlags, values []site.Value, at time.Time) (export, error) {
			return a.exportRecords(f, values, version, at)
		}
	}
	values, err := a.LoadValues(ctx, &f.store, withMeasurements)
	if err != nil {
		return err
	} else if len(values) == 0 {
		return errEmptyStore()
	}
	e, err := build(ctx, f, values, at)
	if err != nil {
		return err
	}
	return a.writeExport(f, e)
}

func (a *app) writeExport(f *exportFlags, e export) error {
	insecure, expires := a.warnInsecure(e.used), firstExpiry(e.used)
	if f.out == "" {
		a.Write(e.data)
	} else if err := replaceFile(f.out, e.data); err != nil {
		return err
	}
	a.Hint("Exported %s.", e.summary)
	if !expires.IsZero() && expires.Before(time.Now()) {
		a.Warn("--at has let in values that expired at %s", printable.Time(expires))
	} else if !expires.IsZero() {
		a.Hint("Export again after each import, and by %s, when the first value expires.", printable.Time(expires))
	}
	if !a.JSON || f.out == "" {
		return nil
	}
	return a.PrintJSON(struct {
		Format   string    `json:"format"`
		File     string    `json:"file"`
		Expires  time.Time `json:"expires,omitzero"`
		Insecure []string  `json:"insecure"`
	}{f.format, f.out, expires, insecure})
}

// replaceFile follows a link and keeps the mode, so that whoever read the old file reads the new one.
func replaceFile(path string, data []byte) error {
	mode := fs.FileMode(0o644)
	if info, err := os.Stat(path); err == nil {
		if !info.Mode().IsRegular() {
			return fmt.Errorf("%s is no regular file; name one, or omit --out for standard output", path)
		}
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return err
		}
		mode = info.Mode().Perm()
	}
	err := atomicfile.Write(path, data, mode)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return err
	}
	return fault.Unfinished(err)
}

func liveValues(values []site.Value, at time.Time) []site.Value {
	return slices.DeleteFunc(slices.Clone(values), func(v site.Value) bool { return !v.LiveAt(at) })
}

func firstExpiry(values []site.Value) time.Time {
	if len(values) == 0 {
		return time.Time{}
	}
	return slices.MinFunc(values, func(a, b site.Value) int { return a.Expires.Compare(b.Expires) }).Expires
}

// warnInsecure returns the names that it warns of. No target can keep the mark.
func (a *app) warnInsecure(values []site.Value) []string {
	marked := map[string]bool{}
	for _, v := range values {
		if v.Evidence.Insecure != "" {
			marked[v.Name] = true
		}
	}
	names := slices.Sorted(maps.Keys(marked))
	if len(names) > 0 {
		a.Warn("these names have values that are marked insecure, and the verifier will not know: %s", printable.SomeOf(names))
	}
	return names
}
