package manifest

import (
	"cmp"
	"maps"
	"slices"

	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/format/versions"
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

// ReferenceValues returns every value of a valid manifest: the measurements,
// then the others, each in the order of their keys.
func (m *Manifest) ReferenceValues() []Value {
	var values []Value
	for _, key := range slices.SortedFunc(maps.Keys(m.Measurements), versions.Natural) {
		measurement := m.Measurements[key]
		values = append(values, Value{
			Name: cmp.Or(measurement.Reference, key), Key: key, JSON: `"` + measurement.Value + `"`, Algorithm: measurement.Algorithm,
		})
	}
	for _, name := range slices.Sorted(maps.Keys(m.Values)) {
		texts, bare, _ := refvalue.Split(name, m.Values[name]) // validate has seen it succeed
		for _, text := range texts {
			values = append(values, Value{Name: name, Key: name, JSON: text, Bare: bare})
		}
	}
	return values
}
