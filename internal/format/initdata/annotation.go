package initdata

import (
	"encoding/base64"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/input"
)

const annotationKey = "io.katacontainers.config.hypervisor.cc_init_data"

// manifestKeys are the annotation, its older name, and the default in the ConfigMap of peer pods.
var manifestKeys = []string{annotationKey, "io.katacontainers.config.runtime.cc_init_data", "INITDATA"}

var (
	variable     = regexp.MustCompile(`^(?:export +)?(?i:[\w.]*init_?data\w*)=["']?([A-Za-z0-9+/=\s]+)["']?$`)
	startsAsTOML = regexp.MustCompile(`^(\s|#.*\n)*(\[|[\w."'-]+[ \t]*=)`)
	manifestWord = regexp.MustCompile(`(apiVersion|cc_init_data|INITDATA)["']?:`)
	separator    = regexp.MustCompile(`(?m)^---[ \t]*(#.*)?\r?$`)
	onlyComments = regexp.MustCompile(`^(\s|#.*)*$`)
)

// DecodeAnnotation returns the document in a cc_init_data annotation, which may stand alone, in a
// shell variable or in Kubernetes manifests. Anything else is returned as it is, for Parse to judge.
func DecodeAnnotation(file string) ([]byte, error) {
	data := []byte(file)
	// A document is never searched: the policy in it may quote an annotation.
	if _, err := Parse(data); err == nil {
		return data, nil
	}
	decoded, err := input.Text(data)
	if err != nil {
		return data, nil //nolint:nilerr // Parse says what encoding a document needs.
	}
	text := strings.TrimSpace(string(decoded))
	if found := variable.FindStringSubmatch(text); found != nil {
		return decodeValue(found[1])
	}
	value := strings.Trim(input.WithoutSpace(text), `"'`)
	if IsAnnotation(value) {
		return unpack(value)
	}
	if document, err := decodeValue(value); err == nil {
		return document, nil
	}
	if startsAsTOML.MatchString(text) || !manifestWord.MatchString(text) {
		return data, nil
	}
	return fromManifests(string(decoded))
}

// decodeValue also takes base64 without gzip, as peer pods did until April 2025.
func decodeValue(value string) ([]byte, error) {
	value = input.WithoutSpace(value)
	if IsAnnotation(value) {
		return unpack(value)
	}
	document, err := base64.StdEncoding.DecodeString(value)
	if err == nil {
		_, err = Parse(document)
	}
	if err != nil {
		return nil, fmt.Errorf("the annotation is not initdata in base64: %w; give the TOML document itself", err)
	}
	return document, nil
}

// fromManifests returns the one document that a stream of YAML or JSON manifests carries.
func fromManifests(text string) ([]byte, error) {
	var values []string
	for i, part := range separator.Split(text, -1) {
		if onlyComments.MatchString(part) {
			continue
		}
		var root yaml.Node
		if err := input.YAML([]byte(part), &root); err != nil {
			return nil, fmt.Errorf("YAML document %d: %w; give the annotation's value alone, or the TOML document", i+1, err)
		}
		values = appendAnnotations(values, &root)
	}
	slices.Sort(values)
	values = slices.Compact(values)
	if len(values) == 0 {
		return nil, fmt.Errorf("is a Kubernetes manifest without the annotation %s; give one that has it, or the TOML document", annotationKey)
	}
	if len(values) > 1 {
		return nil, fmt.Errorf("has %d different initdata annotations; give the manifest of one workload, or its annotation's value", len(values))
	}
	return decodeValue(values[0])
}

// appendAnnotations looks at any depth, since each kind of workload nests its pod differently.
func appendAnnotations(values []string, n *yaml.Node) []string {
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 1 && slices.Contains(manifestKeys, n.Content[i-1].Value) && child.Value != "" {
			values = append(values, input.WithoutSpace(child.Value))
		}
		values = appendAnnotations(values, child)
	}
	return values
}
