package contrast

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/input"
)

// An object is a JSON object that keeps its members' order and text, so that an
// edit changes nothing else. Names match in any letter case, as they do in Contrast.
type object []member

type member struct {
	name  string
	value jsontext.Value
}

// UnmarshalJSON implements [json.Unmarshaler].
func (o *object) UnmarshalJSON(text []byte) error {
	decoder := jsontext.NewDecoder(bytes.NewReader(text))
	if start, err := decoder.ReadToken(); err != nil || start.Kind() != '{' {
		return errors.New("an object was expected")
	}
	for seen := map[string]bool{}; decoder.PeekKind() == '"'; {
		token, err := decoder.ReadToken()
		if err != nil {
			return err
		}
		name := token.String()
		folded := strings.ToLower(strings.ToUpper(name))
		if seen[folded] {
			return fmt.Errorf("%.80q stands twice, in different letter case", name)
		}
		value, err := decoder.ReadValue()
		if err != nil {
			return err
		}
		seen[folded], *o = true, append(*o, member{name, value.Clone()})
	}
	return nil
}

// MarshalJSON implements [json.Marshaler].
func (o object) MarshalJSON() ([]byte, error) {
	members := make([][]byte, len(o))
	for i, m := range o {
		members[i] = slices.Concat(encode(m.name), []byte(":"), m.value)
	}
	return slices.Concat([]byte("{"), bytes.Join(members, []byte(",")), []byte("}")), nil
}

func encode(v any) jsontext.Value {
	text, _ := json.Marshal(v) // v is made of numbers and of what was read as JSON
	return text
}

func (o object) index(name string) int {
	return slices.IndexFunc(o, func(m member) bool { return strings.EqualFold(m.name, name) })
}

func (o object) has(name string) bool { return o.index(name) >= 0 }

// read decodes a member into v, and leaves v alone if it is absent or null.
func (o object) read(name string, v any) error {
	i := o.index(name)
	if i < 0 || o[i].value.Kind() == 'n' {
		return nil
	}
	if err := input.JSON(o[i].value, v); err != nil {
		return fmt.Errorf("%s: %w", o[i].name, err)
	}
	return nil
}

// with returns a copy in which the member has the value.
func (o object) with(name string, value any) object {
	o = slices.Clone(o)
	if i := o.index(name); i >= 0 {
		o[i].value = encode(value)
		return o
	}
	return append(o, member{name, encode(value)})
}

func (o object) without(name string) object {
	return slices.DeleteFunc(slices.Clone(o), func(m member) bool { return strings.EqualFold(m.name, name) })
}
