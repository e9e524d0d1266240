// Package claims works on free-form JSON, as claims and reference values are:
// strings, booleans, nil, json.Number, []any and map[string]any.
package claims

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/input"
)

// Decode reads one JSON value as strictly as [input.JSON] does, and keeps every
// digit of its numbers.
func Decode(data []byte) (any, error) {
	var checked json.RawMessage
	if err := input.JSON(data, &checked); err != nil {
		return nil, err
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	var value any
	err := decoder.Decode(&value)
	return value, err
}

// DecodeObject is [Decode] for a value that must be an object.
func DecodeObject(data []byte) (map[string]any, error) {
	value, err := Decode(data)
	if err != nil {
		return nil, err
	}
	object, ok := value.(map[string]any)
	if !ok {
		return nil, errors.New("the JSON is not an object")
	}
	return object, nil
}

// Get returns what lies at path in nested objects, or nil.
func Get(value any, path ...string) any {
	for _, key := range path {
		object, _ := value.(map[string]any)
		value = object[key]
	}
	return value
}

// String returns the string at path, or "" if there is none.
func String(value any, path ...string) string {
	s, _ := Get(value, path...).(string)
	return s
}

// Flatten adds the members of object to flat, each under prefix and the keys
// that lead to it, joined by dots. Lists stay whole.
func Flatten(flat map[string]any, prefix string, object map[string]any) {
	// In order, so that the same one of "a.b" and a → b wins each time.
	for _, key := range slices.Sorted(maps.Keys(object)) {
		if inner, ok := object[key].(map[string]any); ok {
			Flatten(flat, prefix+key+".", inner)
		} else {
			flat[prefix+key] = object[key]
		}
	}
}

// Text returns value as compact JSON, with members in order.
func Text(value any) string {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // decoded JSON always encodes
	return string(bytes.TrimSuffix(text.Bytes(), []byte("\n")))
}

// List returns the items of a list, or any other value as a list of one.
func List(value any) []any {
	if list, ok := value.([]any); ok {
		return list
	}
	return []any{value}
}
