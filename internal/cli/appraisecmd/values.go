package appraisecmd

import (
	"context"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/cli/command"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/store"
)

func (a *app) withReferences(ctx context.Context, f *appraiseFlags, judge func(*appraise.References) ([]*appraise.Result, error)) (results []*appraise.Result, err error) {
	if f.insecureValues != "" {
		references, err := input.ParseText(f.insecureValues, parseInsecureValues)
		if err != nil {
			return nil, err
		}
		return judge(references)
	}
	err = a.WithStore(ctx, &f.store, command.KeepAbsent, func(s *store.Store) error {
		var empty bool
		// An explanation looks among all names for one that is nearly a missing one.
		if results, empty, err = site.Appraise(ctx, s, f.explain, judge); empty && len(f.evidence.rims) == 0 {
			a.Warn("the store is empty or does not exist; check --store and --home, or add values with rvctl import")
		}
		return err
	})
	return results, err
}

// parseInsecureValues reads a JSON object from names to values.
func parseInsecureValues(text []byte) (*appraise.References, error) {
	byName, err := claims.DecodeObject(text)
	if err != nil {
		return nil, err
	}
	var values []appraise.Value
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		values = append(values, appraise.Value{Name: name, JSON: []byte(claims.Text(byName[name])), Insecure: true})
	}
	return appraise.NewReferences(values)
}
