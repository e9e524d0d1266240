package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxYAMLNodes bounds a document, counted with its aliases expanded.
const maxYAMLNodes = 500_000

// YAML decodes one document into the struct that v points to. An unknown key is
// an error that suggests the nearest one, and a lone value may stand for a list
// of one. A string field gets the text as typed, so 1.10 stays "1.10".
// One tagged input:"filled" refuses "", which a template's unset variable leaves.
func YAML(data []byte, v any) error {
	// The parser needs about 200 bytes a node, so count what can start one first.
	starts := 0
	for _, mark := range []string{"\n", ",", "- ", "? ", "[", "{"} {
		starts += bytes.Count(data, []byte(mark))
	}
	if starts > maxYAMLNodes/2 {
		return errTooManyNodes
	}

	if err := CheckSpaces(data); err != nil {
		return err
	}

	decoder := yaml.NewDecoder(bytes.NewReader(data))
	var doc yaml.Node
	if err := decoder.Decode(&doc); errors.Is(err, io.EOF) {
		return errors.New("is empty")
	} else if err != nil {
		return ExplainYAML(data, err)
	}
	var next yaml.Node
	if err := decoder.Decode(&next); err == nil && !isNull(next.Content[0]) {
		return fmt.Errorf("line %d: a second YAML document starts here; keep one to a file", next.Line)
	} else if err != nil && !errors.Is(err, io.EOF) {
		return ExplainYAML(data, err)
	}

	budget := maxYAMLNodes
	root, err := expand(doc.Content[0], 0, &budget)
	if err != nil {
		return err
	}
	if err := fit(root, reflect.TypeOf(v), "the document"); err != nil {
		return withVersion(err, root, reflect.TypeOf(v).Elem())
	}
	return ExplainYAML(data, root.Decode(v))
}

var errTooManyNodes = fmt.Errorf("has more than the limit of %d YAML values, counting what its aliases repeat", maxYAMLNodes)

// ExplainYAML rewords an error of the YAML parser, which names the symptom where people need the cause.
func ExplainYAML(data []byte, err error) error {
	if err == nil {
		return nil
	}
	if typeErr, ok := errors.AsType[*yaml.TypeError](err); ok {
		return errors.New(typeErr.Errors[0])
	}
	text := strings.TrimPrefix(err.Error(), "yaml: ")
	switch at := fence.FindIndex(data); {
	case at != nil:
		text = fmt.Sprintf("line %d: %s", lineAt(data, at[1]), hasFence)
	case strings.Contains(text, "cannot start any token"), strings.Contains(text, "tab character"):
		text += "; indent with spaces, not tabs, and quote text that starts with a symbol"
	case strings.Contains(text, "alphabetic or numeric character"), strings.Contains(text, "unknown anchor"):
		text += `; quote text that starts with * or &, as in ["*"]`
	}
	return errors.New(text)
}

// withVersion points out that a key may be unknown because the file is of a later format.
func withVersion(err error, root *yaml.Node, t reflect.Type) error {
	if t.Kind() != reflect.Struct || root.Kind != yaml.MappingNode {
		return err
	}
	fields, _ := yamlFields(t)
	for pair := range slices.Chunk(root.Content, 2) {
		if version, _ := strconv.Atoi(pair[1].Value); pair[0].Value == "version" && fields["version"] == reflect.TypeFor[int]() && version > 1 {
			return fmt.Errorf("%w\nthe file has version %d, so it may be for a later rvctl; upgrade rvctl", err, version)
		}
	}
	return err
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// expand returns a copy of n with no aliases and no merge keys.
func expand(n *yaml.Node, depth int, budget *int) (*yaml.Node, error) {
	if depth > MaxDepth {
		return nil, errTooDeep
	}
	if *budget--; *budget < 0 {
		return nil, errTooManyNodes
	}
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	out := *n
	out.Content = make([]*yaml.Node, len(n.Content))
	for i, child := range n.Content {
		var err error
		if out.Content[i], err = expand(child, depth+1, budget); err != nil {
			return nil, err
		}
	}
	if out.Kind == yaml.MappingNode {
		return &out, merge(&out)
	}
	return &out, nil
}

// merge refuses a repeated key, and replaces "<<" by the keys it brings.
func merge(mapping *yaml.Node) error {
	var own, inherited []*yaml.Node
	seen := map[string]bool{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, value := pair[0], pair[1]
		switch {
		case key.Kind != yaml.ScalarNode:
			return fmt.Errorf("line %d: a key should be text", key.Line)
		case key.ShortTag() == "!!merge" && value.Kind == yaml.MappingNode:
			inherited = append(inherited, value.Content...)
		case seen[key.Value]:
			return fmt.Errorf("line %d: duplicate key %q", key.Line, key.Value)
		default:
			seen[key.Value] = true
			own = append(own, key, value)
		}
	}
	for pair := range slices.Chunk(inherited, 2) {
		if !seen[pair[0].Value] {
			seen[pair[0].Value] = true
			own = append(own, pair...)
		}
	}
	mapping.Content = own
	return nil
}

// fit checks that n has the shape of t.
func fit(n *yaml.Node, t reflect.Type, what string) error {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t == reflect.TypeFor[yaml.Node]() {
		return nil
	}
	if isNull(n) && t.Kind() != reflect.Map {
		// Read as absent, "names:" with its items commented out would allow every name.
		return fmt.Errorf("line %d: %s has no value; give it one, or remove the line", n.Line, what)
	}
	wrongShape := fmt.Errorf("line %d: %s should be %s", n.Line, what, describeType(t))
	switch t.Kind() {
	case reflect.Slice:
		if n.Kind != yaml.SequenceNode {
			item := *n
			*n = yaml.Node{Kind: yaml.SequenceNode, Line: n.Line, Content: []*yaml.Node{&item}}
		}
		for _, item := range n.Content {
			if err := fit(item, t.Elem(), "an item of "+what); err != nil {
				return err
			}
		}
	case reflect.Struct, reflect.Map:
		if n.Kind != yaml.MappingNode && !isNull(n) {
			return wrongShape
		}
		return fitKeys(n, t)
	default:
		if t.Kind() == reflect.Int { // in quotes or not, and never rounded
			n.Tag, n.Style = "!!int", 0
		}
		if n.Kind != yaml.ScalarNode || n.Decode(reflect.New(t).Interface()) != nil {
			return wrongShape
		}
	}
	return nil
}

func fitKeys(mapping *yaml.Node, t reflect.Type) error {
	fields, otherKeys := yamlFields(t)
	if t.Kind() == reflect.Struct {
		if err := checkCommas(mapping); err != nil {
			return err
		}
	}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, value := pair[0], pair[1]
		field, ok := fields[key.Value]
		if !ok {
			field = otherKeys
		}
		if field == nil {
			return fmt.Errorf("line %d: %w", key.Line, Unknown("key", key.Value, slices.Sorted(maps.Keys(fields))))
		}
		if value.Kind == yaml.ScalarNode && value.Value == "" && mustBeFilled(t, key.Value) {
			return fmt.Errorf("line %d: %q has no value; give it one, or remove the line", key.Line, key.Value)
		}
		if err := fit(value, field, fmt.Sprintf("%q", key.Value)); err != nil {
			return err
		}
	}
	return nil
}

// checkCommas explains {vcpus: 2,4}, which YAML reads as "vcpus: 2" and a key "4" with no value.
func checkCommas(mapping *yaml.Node) error {
	if mapping.Style&yaml.FlowStyle == 0 {
		return nil
	}
	nodes := mapping.Content
	for i := 0; i+2 < len(nodes); i += 2 {
		key, value := nodes[i], nodes[i+1]
		items := []string{value.Value}
		for at := i + 2; at < len(nodes) && isNull(nodes[at+1]) && nodes[at+1].Value == ""; at += 2 {
			items = append(items, nodes[at].Value)
		}
		if len(items) == 1 || value.Value == "" {
			continue
		}
		// After ", " a word in lower case is more likely a key whose value was forgotten.
		if next := nodes[i+2]; next.Column == value.Column+len(value.Value)+1 || !keyLike.MatchString(next.Value) {
			return fmt.Errorf("line %d: inside { } a comma ends the value of %.40q; write a list as [%s], or put text in quotes",
				key.Line, key.Value, strings.Trim(fmt.Sprintf("%.80q", strings.Join(items, ", ")), `"`))
		}
	}
	return nil
}

var keyLike = regexp.MustCompile(`^[a-z][a-z0-9-]*$`)

func mustBeFilled(t reflect.Type, key string) bool {
	return t.Kind() == reflect.Struct && slices.ContainsFunc(slices.Collect(t.Fields()), func(field reflect.StructField) bool {
		return field.Tag.Get("yaml") == key && field.Tag.Get("input") == "filled"
	})
}

// yamlFields returns the type of each key of t, and of any other key if t takes others.
func yamlFields(t reflect.Type) (fields map[string]reflect.Type, otherKeys reflect.Type) {
	if t.Kind() == reflect.Map {
		return nil, t.Elem()
	}
	fields = map[string]reflect.Type{}
	for field := range t.Fields() {
		switch name, option, _ := strings.Cut(field.Tag.Get("yaml"), ","); {
		case option == "inline":
			otherKeys = field.Type.Elem()
		case name != "" && name != "-":
			fields[name] = field.Type
		}
	}
	return fields, otherKeys
}
