package rvps

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/format/configmap"
	"github.com/rvctl/rvctl/internal/trustee"
)

// Where trustee-operator's samples keep the reference values.
const (
	DefaultConfigMap = "rvps-reference-values"
	DefaultNamespace = "trustee-operator-system"
)

// Limits of Kubernetes.
const (
	maxConfigMapSize   = 1 << 20
	maxNameLength      = 253
	maxNamespaceLength = 63
)

type configMap struct {
	APIVersion string `yaml:"apiVersion"`
	Kind       string `yaml:"kind"`
	Metadata   struct {
		Name      string `yaml:"name"`
		Namespace string `yaml:"namespace"`
	} `yaml:"metadata"`
	Data map[string]string `yaml:"data"`
}

// ConfigMap returns, in YAML, the ConfigMap from which trustee-operator mounts the LocalJson file.
func ConfigMap(records []Record, v trustee.Version, name, namespace string) ([]byte, error) {
	if len(name) > maxNameLength || !dnsName.MatchString(name) {
		return nil, fmt.Errorf("%.80q cannot name a ConfigMap; use lower-case letters, digits, dots and hyphens", name)
	}
	if len(namespace) > maxNamespaceLength || !dnsLabel.MatchString(namespace) {
		return nil, fmt.Errorf("%.80q cannot name a namespace; use lower-case letters, digits and hyphens", namespace)
	}
	file, err := LocalJSON(records, v)
	if err != nil {
		return nil, err
	}
	if len(file) > maxConfigMapSize {
		return nil, fmt.Errorf("the values take %d bytes, and Kubernetes limits a ConfigMap to %d MiB; use rvctl values push or rvctl serve", len(file), maxConfigMapSize>>20)
	}
	m := configMap{APIVersion: "v1", Kind: "ConfigMap", Data: map[string]string{v.ConfigMapKey(): string(file)}}
	m.Metadata.Name, m.Metadata.Namespace = name, namespace
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	err = errors.Join(encoder.Encode(m), encoder.Close())
	return out.Bytes(), err
}

// The characters of a DNS label, and of labels with dots between them.
var (
	dnsLabel = regexp.MustCompile(`^[a-z0-9]+(-+[a-z0-9]+)*$`)
	dnsName  = regexp.MustCompile(`^[a-z0-9]+((-+|\.)[a-z0-9]+)*$`)
)

// ParseConfigMap reads the records in the ConfigMap of any version, in YAML or
// JSON. Documents that hold no reference values are passed over.
func ParseConfigMap(text []byte) ([]Record, error) {
	keys := []string{trustee.Newest.ConfigMapKey(), trustee.V013.ConfigMapKey()}
	var foundKey, file string
	files, err := configmap.Files(text)
	if err != nil {
		return nil, err
	}
	for _, f := range files {
		switch {
		case !slices.Contains(keys, f.Key):
		case foundKey != "":
			return nil, fmt.Errorf("there are reference values under both %s and a further %s; keep the one that your Trustee reads", foundKey, f.Key)
		default:
			foundKey, file = f.Key, f.Text
		}
	}
	if foundKey == "" {
		return nil, fmt.Errorf("there is no ConfigMap with the key %s", strings.Join(keys, " or "))
	}
	records, err := ParseLocalJSON([]byte(file))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", foundKey, err)
	}
	return records, nil
}
