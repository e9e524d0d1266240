package release

import (
	"fmt"
	"maps"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure"
)

// parseProvenance reads an artifact's provenance: one mapping, or a list of
// them. Nothing may be empty, so that a template's unset variable cannot switch
// a check off.
func parseProvenance(node *yaml.Node, request measure.Request) ([]Provenance, error) {
	if node.IsZero() {
		return nil, nil
	}
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode && len(node.Content) > 0 {
		items = node.Content
	}
	all := make([]Provenance, len(items))
	for i, item := range items {
		if err := all[i].fill(item); err != nil {
			return nil, err
		}
		if err := all[i].validate(request); err != nil {
			return nil, fmt.Errorf("line %d: provenance: %w", item.Line, err)
		}
	}
	return all, nil
}

func (p *Provenance) fill(mapping *yaml.Node) error {
	if mapping.Kind != yaml.MappingNode {
		return fmt.Errorf("line %d: provenance needs keys, as in {bundle: app.sigstore.json, key: builder.pub, trusted-root: trusted_root.json}", mapping.Line)
	}
	fields := map[string]*string{
		"bundle": &p.Bundle, "trusted-root": &p.TrustedRoot, "input": &p.Input, "key": &p.Key,
		"identity": &p.Identity.Subject, "identity-regexp": &p.Identity.SubjectRegexp, "issuer": &p.Identity.Issuer,
		"certificate-source-repository": &p.Identity.SourceRepository, "certificate-source-owner": &p.Identity.SourceOwner,
		"certificate-source-ref": &p.Identity.SourceRef, "certificate-runner-environment": &p.Identity.RunnerEnvironment,
		"source-repository": &p.SourceRepository, "source-commit": &p.SourceCommit,
	}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, value := pair[0], pair[1]
		field, ok := fields[key.Value]
		switch {
		case !ok:
			return fmt.Errorf("line %d: provenance: %w", key.Line, input.Unknown("key", key.Value, slices.Sorted(maps.Keys(fields))))
		case value.Kind != yaml.ScalarNode || value.ShortTag() == "!!null" || value.Value == "" || *field != "":
			return fmt.Errorf("line %d: provenance: %q needs one value", key.Line, key.Value)
		}
		*field = value.Value
	}
	return nil
}
