package input

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/printable"
)

// CheckList refuses "key: a, b" without brackets or quotes, which YAML reads as
// one item. It is for a document that [YAML] has accepted, and so found within the limits.
func CheckList(data []byte, key string) error {
	var doc yaml.Node
	if err := yaml.Unmarshal(data, &doc); err != nil {
		return ExplainYAML(data, err)
	}
	return checkList(&doc, key)
}

func checkList(n *yaml.Node, key string) error {
	for i, child := range n.Content {
		isValue := n.Kind == yaml.MappingNode && i%2 == 1 && n.Content[i-1].Value == key
		if isValue && child.Kind == yaml.ScalarNode && child.Style == 0 && strings.Contains(child.Value, ",") {
			return fmt.Errorf("line %d: %q has commas but no brackets; write [%.200s] for a list, or put one item in quotes",
				child.Line, key, printable.Line(child.Value))
		}
		if err := checkList(child, key); err != nil {
			return err
		}
	}
	return nil
}
