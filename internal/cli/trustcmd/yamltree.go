package trustcmd

import (
	"slices"

	"go.yaml.in/yaml/v3"
)

func scalar(text string) *yaml.Node {
	n := &yaml.Node{}
	n.SetString(text)
	return n
}

// mapping takes keys and values in turn, and leaves out the empty values.
func mapping(pairs ...string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.MappingNode}
	for pair := range slices.Chunk(pairs, 2) {
		if pair[1] != "" {
			n.Content = append(n.Content, scalar(pair[0]), scalar(pair[1]))
		}
	}
	return n
}

// listIn returns the list under a key. It makes one where there is none, or only a lone item.
func listIn(parent *yaml.Node, key string) *yaml.Node {
	for pair := range slices.Chunk(parent.Content, 2) {
		if pair[0].Value == key && pair[1].Kind != yaml.SequenceNode {
			pair[1] = &yaml.Node{Kind: yaml.SequenceNode, Content: []*yaml.Node{pair[1]}}
		}
		if pair[0].Value == key {
			return pair[1]
		}
	}
	list := &yaml.Node{Kind: yaml.SequenceNode}
	parent.Content = append(parent.Content, scalar(key), list)
	return list
}

func appendTo(parent *yaml.Node, key string, item *yaml.Node) {
	list := listIn(parent, key)
	list.Content = append(list.Content, item)
	parent.Style, list.Style = 0, 0 // a PEM block cannot stand inside brackets
}

func remove(parent *yaml.Node, keys ...string) {
	var kept []*yaml.Node
	for pair := range slices.Chunk(parent.Content, 2) {
		if !slices.Contains(keys, pair[0].Value) {
			kept = append(kept, pair...)
		}
	}
	parent.Content = kept
}

// hasAlias also finds a merge key, whose members belong to a mapping without standing in it.
func hasAlias(n *yaml.Node) bool {
	return n.Kind == yaml.AliasNode || n.ShortTag() == "!!merge" || slices.ContainsFunc(n.Content, hasAlias)
}
