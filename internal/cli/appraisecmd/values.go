package appraisecmd

import (
	"context"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/site"
)

func (a *app) appraisalReferences(ctx context.Context, f *appraiseFlags) (*appraise.References, error) {
	if f.insecureValues != "" {
		return input.ParseText(f.insecureValues, parseInsecureValues)
	}
	values, err := a.LoadValues(ctx, &f.store, false)
	if err != nil {
		return nil, err
	}
	if len(values) == 0 {
		a.Warn("the store is empty or does not exist; check --store and --home, or add values with rvctl import")
	}
	return site.References(values)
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
