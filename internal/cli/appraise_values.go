package cli

import (
	"context"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/claims"
	"github.com/rvctl/rvctl/internal/input"
)

func (a *app) appraisalReferences(_ context.Context, f *appraiseFlags) (*appraise.References, error) {
	if f.insecureValues != "" {
		return readInsecureValues(f.insecureValues)
	}
	return appraise.NewReferences(nil)
}

// readInsecureValues reads a JSON object from names to values.
func readInsecureValues(path string) (*appraise.References, error) {
	text, err := input.ReadText(path)
	if err != nil {
		return nil, err
	}
	byName, err := claims.DecodeObject(text)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	var values []appraise.Value
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		values = append(values, appraise.Value{Name: name, JSON: []byte(claims.Text(byName[name])), Insecure: true})
	}
	references, err := appraise.NewReferences(values)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	return references, nil
}
