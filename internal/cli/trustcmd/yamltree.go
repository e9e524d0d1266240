package trustcmd

import (
	"slices"
	"strings"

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
	unfold(parent, list)
}

// unfold takes nodes out of their brackets, in which a PEM block cannot stand. The comment
// after a bracket moves above the first item, since the encoder would misplace it.
func unfold(nodes ...*yaml.Node) {
	for _, n := range nodes {
		if n.Style = 0; n.LineComment != "" && len(n.Content) > 0 {
			first := n.Content[0]
			first.HeadComment, n.LineComment = strings.TrimSpace(n.LineComment+"\n"+first.HeadComment), ""
		}
	}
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
