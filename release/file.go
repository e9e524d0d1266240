package release

import (
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
)

// file is a release file:
//
//	release: {id: inference, version: 1.4.0, expires: 2027-12-01}
//	artifacts:
//	  - {name: proxy, kind: binary, path: bin/proxy}
//	  - {name: snp_launch_measurement, kind: snp, ovmf: OVMF.fd, vcpus: 1-8, vcpu-type: EPYC-Milan}
//	values:
//	  snp_bootloader: [10]
type file struct {
	Release struct {
		ID      string `yaml:"id"`
		Version string `yaml:"version"`
		Expires string `yaml:"expires"`
	} `yaml:"release"`
	Artifacts []fileArtifact       `yaml:"artifacts"`
	Values    map[string]yaml.Node `yaml:"values"`
	// Publish holds flags of the command line, which reads it itself.
	Publish yaml.Node `yaml:"publish"`
}

type fileArtifact struct {
	Name       string               `yaml:"name"`
	Kind       string               `yaml:"kind"`
	Path       string               `yaml:"path"`
	Reference  string               `yaml:"reference"`
	Provenance yaml.Node            `yaml:"provenance"`
	Flags      map[string]yaml.Node `yaml:",inline"`
}

var artifactKeys = []string{"name", "kind", "path", "reference", "provenance"}

// ReadFile reads a release file. Paths in it are relative to the file.
func ReadFile(path string) (*Spec, error) {
	return input.ParseText(path, func(text []byte) (*Spec, error) { return ParseFile(text, filepath.Dir(path)) })
}

// ParseFile is [ReadFile] for text, whose paths are relative to dir. A file's
// "publish" section is for the command line, and is passed over.
func ParseFile(text []byte, dir string) (spec *Spec, err error) {
	var f file
	if err := input.YAML(text, &f); err != nil {
		return nil, err
	}
	spec = &Spec{Release: manifest.Release{ID: f.Release.ID, Version: f.Release.Version}, Values: map[string]json.RawMessage{}}
	if f.Release.Expires != "" {
		if spec.Release.Expires, err = input.Time(f.Release.Expires); err != nil {
			return nil, fmt.Errorf("expires: %w", err)
		}
	}
	for i, written := range f.Artifacts {
		artifact, err := written.artifact(dir)
		if err != nil {
			return nil, fmt.Errorf("artifact %d %q: %w", i+1, written.Name, err)
		}
		spec.Artifacts = append(spec.Artifacts, artifact)
	}
	for _, name := range slices.Sorted(maps.Keys(f.Values)) {
		node := f.Values[name]
		if node.ShortTag() == "!!null" && node.Value == "" { // as rvctl init leaves it
			return nil, fmt.Errorf("line %d: %q has no value; give a value or remove the name", node.Line, name)
		}
		if spec.Values[name], err = toJSON(&node, names.Lookup(name).Type.Sizes != nil); err != nil {
			return nil, fmt.Errorf("value %q: %w", name, err)
		}
		if spec.Values[name], err = mendValue(name, spec.Values[name]); err != nil {
			return nil, fmt.Errorf("line %d: %w", node.Line, err)
		}
	}
	if err := spec.check(); err != nil {
		return nil, err
	}
	return spec, nil
}

func (f fileArtifact) artifact(dir string) (Artifact, error) {
	a := Artifact{Name: f.Name, Reference: f.Reference}
	a.Request = measure.Request{Kind: f.Kind, Path: f.Path, Dir: dir, Flags: map[string][]string{}}
	kind, kindErr := measure.Lookup(f.Kind)
	known := slices.Clone(artifactKeys)
	var switches []string
	for _, flag := range kind.Flags {
		known = append(known, flag.Name)
		if flag.Type.IsSwitch() {
			switches = append(switches, flag.Name)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(f.Flags)) {
		node := f.Flags[key]
		if f.Kind == "" && key == "type" {
			return a, fmt.Errorf(`line %d: unknown key "type"; did you mean "kind"?`, node.Line)
		}
		// Without a kind, only a slip in one of the common keys can be told.
		if !slices.Contains(known, key) && (kindErr == nil || f.Kind == "" && input.Nearest(key, known) != "") {
			return a, fmt.Errorf("line %d: %w", node.Line, input.Unknown("key", key, known))
		}
		items := []*yaml.Node{&node}
		if node.Kind == yaml.SequenceNode && len(node.Content) > 0 {
			items = node.Content
		}
		for _, item := range items {
			if item.Kind != yaml.ScalarNode || item.ShortTag() == "!!null" {
				return a, fmt.Errorf("line %d: %q needs a value, or a list of values", node.Line, key)
			}
			value := item.Value
			// Only for a switch: text such as a kernel's command line is measured as typed.
			if item.ShortTag() == "!!bool" && slices.Contains(switches, key) {
				value = strings.ToLower(value)
			}
			a.Flags[key] = append(a.Flags[key], value)
		}
	}
	if kindErr != nil {
		return a, kindErr
	}
	var err error
	a.Provenance, err = parseProvenance(&f.Provenance, a.Request)
	return a, err
}

var (
	plainNumber = regexp.MustCompile(`^-?(0|[1-9]\d{0,30})(\.\d*[1-9])?$`)
	otherBase   = regexp.MustCompile(`^[-+]?0[xob][0-9a-fA-F_]+$`)
)

// toJSON converts a value. It is a number only if JSON would spell it the same,
// so 1.10, 007 and a digest of all digits stay the text that was typed.
func toJSON(n *yaml.Node, isHex bool) (json.RawMessage, error) {
	switch n.Kind {
	case yaml.SequenceNode:
		items := make([]json.RawMessage, len(n.Content))
		for i, item := range n.Content {
			var err error
			if items[i], err = toJSON(item, isHex); err != nil {
				return nil, err
			}
		}
		return json.Marshal(items)
	case yaml.MappingNode:
		members := map[string]json.RawMessage{}
		for pair := range slices.Chunk(n.Content, 2) {
			var err error
			if members[pair[0].Value], err = toJSON(pair[1], isHex); err != nil {
				return nil, err
			}
		}
		return json.Marshal(members)
	}
	switch tag := n.ShortTag(); {
	case tag == "!!null":
		return json.RawMessage("null"), nil
	case tag == "!!bool":
		return json.RawMessage(strings.ToLower(n.Value)), nil
	case tag != "!!str" && plainNumber.MatchString(n.Value):
		return json.RawMessage(n.Value), nil
	case !isHex && n.Style == 0 && otherBase.MatchString(n.Value):
		return nil, fmt.Errorf("line %d: %s is ambiguous; write a number in decimal, or put text in quotes", n.Line, n.Value)
	}
	return json.Marshal(n.Value)
}
