package manifest

import (
	"cmp"
	stdjson "encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/input"
)

// A Value is one reference value: one of the things that a claim may equal.
type Value struct {
	// Name is the name under which a policy finds it.
	Name string
	// Key is where it stands in its document. Several keys may share a name.
	Key string
	// JSON is the value, canonical. A digest is a quoted hex string.
	JSON string
	// Algorithm is set for a digest.
	Algorithm string
	// Bare is set where the document gave the value alone, not in a list.
	Bare bool
}

// String returns the value for people: a digest without its quotes.
func (v Value) String() string {
	if v.Algorithm != "" && len(v.JSON) >= 2 {
		return v.JSON[1 : len(v.JSON)-1]
	}
	return v.JSON
}

func digestValue(name, key, algorithm, hex string) Value {
	return Value{Name: name, Key: key, JSON: `"` + hex + `"`, Algorithm: algorithm}
}

// ReferenceValues returns every value of a valid manifest: the measurements,
// then the others, each in the order of their keys.
func (m *Manifest) ReferenceValues() []Value {
	var values []Value
	for _, key := range slices.SortedFunc(maps.Keys(m.Measurements), compareNatural) {
		measurement := m.Measurements[key]
		values = append(values, digestValue(cmp.Or(measurement.Reference, key), key, measurement.Algorithm, measurement.Value))
	}
	for _, name := range slices.Sorted(maps.Keys(m.Values)) {
		split, _ := SplitValue(name, m.Values[name]) // validate has seen it succeed
		values = append(values, split...)
	}
	return values
}

// SplitValue turns the JSON given for a name into values: one for each item of
// a list, or a bare one for anything else.
func SplitValue(name string, raw stdjson.RawMessage) ([]Value, error) {
	values, err := splitValue(name, jsontext.Value(raw))
	if err != nil {
		return nil, fmt.Errorf("value %.80q: %w", name, err)
	}
	return values, nil
}

func splitValue(name string, raw jsontext.Value) ([]Value, error) {
	if err := cmp.Or(CheckName(name), checkNumbers(raw)); err != nil {
		return nil, err
	}
	items, bare := []jsontext.Value{raw}, raw.Kind() != '['
	if !bare {
		if input.CountsOver(raw, maxMeasurements) {
			return nil, errTooManyMeasurements
		}
		items = nil
		if err := input.JSON(raw, &items); err != nil {
			return nil, err
		}
	}
	if len(items) == 0 || raw.Kind() == 'n' {
		return nil, fmt.Errorf("it is %s, and some policies pass any claim that has no reference value; give a value or remove the name", raw)
	}
	values := make([]Value, len(items))
	for i, item := range items {
		text, err := canonical(item)
		if err != nil {
			return nil, err
		}
		values[i] = Value{Name: name, Key: name, JSON: string(text), Bare: bare}
	}
	return values, nil
}
