package command

import (
	"errors"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/rvctl/rvctl/appraise"
	"github.com/rvctl/rvctl/internal/format/configmap"
	"github.com/rvctl/rvctl/internal/input"
)

// An AttestationPolicy is Rego that a file holds.
type AttestationPolicy struct {
	// ID is the name of the file, or its key in a ConfigMap, without ".rego".
	ID          string
	Rego        []byte
	InConfigMap bool
	Compiled    *appraise.Policy
}

var (
	regoStart  = regexp.MustCompile(`\A(\s|#.*\n)*package\s`)
	kubernetes = regexp.MustCompile(`\b(apiVersion|ConfigMap)\b`)
)

// ReadPolicies compiles a file of Rego, or every NAME.rego in a file of ConfigMaps.
func ReadPolicies(path string) ([]AttestationPolicy, error) {
	policies, err := input.ParseFile(path, func(data []byte) ([]AttestationPolicy, error) { return findPolicies(filepath.Base(path), data) })
	if err != nil {
		return nil, err
	}
	for i, p := range policies {
		name := path
		if p.InConfigMap {
			name += ": " + p.ID + ".rego"
		}
		compiled, err := appraise.Compile(name, p.Rego)
		if err != nil {
			return nil, err
		}
		policies[i].Compiled = compiled.WithID(p.ID)
	}
	return policies, nil
}

func findPolicies(name string, data []byte) (policies []AttestationPolicy, err error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	if regoStart.Match(text) || !kubernetes.Match(text) {
		// A token has the hash of the very bytes.
		return []AttestationPolicy{{ID: strings.TrimSuffix(name, ".rego"), Rego: data}}, nil
	}
	files, err := configmap.Files(text)
	if err != nil {
		return nil, err
	}
	seen := map[string]bool{}
	for _, file := range files {
		id, isRego := strings.CutSuffix(file.Key, ".rego")
		if !isRego {
			continue
		}
		if seen[id] {
			return nil, input.FileError(file.Key, errors.New("is in two ConfigMaps; keep the one that your Trustee reads"))
		}
		seen[id] = true
		policies = append(policies, AttestationPolicy{ID: id, Rego: []byte(file.Text), InConfigMap: true})
	}
	if len(policies) == 0 {
		return nil, errors.New("has no ConfigMap with a key such as default_cpu.rego; give Rego, or the ConfigMap that holds it")
	}
	return policies, nil
}
