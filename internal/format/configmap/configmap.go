// Package configmap reads the files in Kubernetes ConfigMaps.
package configmap

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/input"
)

// A File is one entry of a ConfigMap's data.
type File struct{ Key, Text string }

// An object is a ConfigMap, the list that "kubectl get" makes of several, or something else.
type object struct {
	Kind  string            `yaml:"kind"`
	Data  map[string]string `yaml:"data"`
	Items []object          `yaml:"items"`
}

// Files returns the files of every ConfigMap in YAML or JSON text. Other objects are passed over.
func Files(text []byte) (files []File, err error) {
	// input.YAML would refuse the members that Kubernetes adds.
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document object
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			if len(files) == 0 { // else a no-break space may be part of a file
				return nil, input.CheckSpaces(text)
			}
			return files, nil
		} else if err != nil {
			return nil, cmp.Or(input.CheckSpaces(text), fmt.Errorf("this is no ConfigMap: %w", input.ExplainYAML(text, err)))
		}
		for _, o := range append(document.Items, document) {
			if o.Kind != "ConfigMap" {
				continue
			}
			for _, key := range slices.Sorted(maps.Keys(o.Data)) {
				files = append(files, File{key, o.Data[key]})
			}
		}
	}
}
