package publishcmd

import (
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/manifest"
)

func (a *app) diffCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "diff SOURCE SOURCE",
		Short: "Compare two releases",
		Long: `Compare two releases, and show which parameters and inputs changed with each value.

It verifies neither, and exits 0 whether or not they differ.`,
		Example: "  rvctl diff oci://registry.example/rv:1.3.0 oci://registry.example/rv:1.4.0",
		Args:    command.Operands(2, 2),
		RunE: func(cmd *cobra.Command, sources []string) error {
			from, err := a.readDocument(cmd.Context(), sources[0])
			if err != nil {
				return err
			}
			to, err := a.readDocument(cmd.Context(), sources[1])
			if err != nil {
				return err
			}
			for i, d := range []*document{from, to} {
				if d.manifest == nil {
					return fmt.Errorf("%s: is a revocation, not a release", sources[i])
				}
			}
			return a.printDiff(from.manifest, to.manifest)
		},
	}
}

type difference struct {
	Name   string        `json:"name"`
	Change string        `json:"change"` // added, removed or changed
	Fields []fieldChange `json:"fields"`
}

type fieldChange struct {
	Field string `json:"field"`
	From  string `json:"from,omitempty"`
	To    string `json:"to,omitempty"`
}

// facts lays a manifest out as text: for each key, each field.
func facts(m *manifest.Manifest) map[string]map[string]string {
	all := map[string]map[string]string{}
	for key, measurement := range m.Measurements {
		fields := map[string]string{"value": measurement.Value, "algorithm": measurement.Algorithm, "kind": measurement.Kind, "reference": measurement.Reference}
		for name, value := range measurement.Parameters {
			fields["parameter "+name] = value
		}
		for name, digest := range measurement.Inputs {
			fields["input "+name] = digest
		}
		all[key] = fields
	}
	for name, value := range m.Values {
		all[name] = map[string]string{"value": string(value)}
	}
	return all
}

func allKeys[V any](a, b map[string]V) []string {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b))
	slices.Sort(keys)
	return slices.Compact(keys)
}

func compare(from, to *manifest.Manifest) (differences []difference, same int) {
	before, after := facts(from), facts(to)
	for _, name := range allKeys(before, after) {
		d := difference{Name: name, Change: "changed"}
		fields := allKeys(before[name], after[name])
		if before[name] == nil {
			d.Change, fields = "added", []string{"value"}
		} else if after[name] == nil {
			d.Change, fields = "removed", []string{"value"}
		}
		for _, field := range fields {
			if before[name][field] != after[name][field] {
				d.Fields = append(d.Fields, fieldChange{field, before[name][field], after[name][field]})
			}
		}
		if d.Fields == nil {
			same++
		} else {
			differences = append(differences, d)
		}
	}
	return differences, same
}

func (a *app) printDiff(from, to *manifest.Manifest) error {
	differences, same := compare(from, to)
	if a.JSON {
		return a.PrintJSON(struct {
			From        manifest.Release `json:"from"`
			To          manifest.Release `json:"to"`
			Differences []difference     `json:"differences"`
			Unchanged   int              `json:"unchanged"`
		}{from.Release, to.Release, differences, same})
	}
	for i, r := range []manifest.Release{from.Release, to.Release} {
		expires := ""
		if !r.Expires.IsZero() {
			expires = ", expires " + printable.Time(r.Expires)
		}
		a.Line("%s %s%s", []string{"---", "+++"}[i], command.Describe(r, nil), expires)
	}
	for _, d := range differences {
		a.Line("%s %s", d.Change, d.Name)
		for _, f := range d.Fields {
			label := f.Field + ": "
			if f.Field == "value" {
				label = ""
			}
			if f.From != "" {
				a.Line("  - %s%s", label, f.From)
			}
			if f.To != "" {
				a.Line("  + %s%s", label, f.To)
			}
		}
	}
	a.Line("%s, %d the same", printable.Count(len(differences), "difference"), same)
	return nil
}
