// Package rvpstest has what tests of exports and pushes share: values as a store
// would list them, and a stand-in for Trustee.
package rvpstest

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/format/refvalue"
	"github.com/rvctl/rvctl/internal/site"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

// Now returns the time at which [Release] gives a year to live.
func Now() time.Time { return time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC) }

// Hex returns size bytes that are all the two hex digits.
func Hex(digits string, size int) string { return strings.Repeat(digits, size) }

// Names maps names to values or lists of them.
type Names map[string]any

// Release returns the values of a release such as "app 1.0", all in one state.
func Release(t testing.TB, release string, state store.State, names Names) (values []site.Value) {
	t.Helper()
	evidence, expires := &store.Evidence{Payload: release}, Now().AddDate(1, 0, 0)
	evidence.ReleaseID, evidence.Version, _ = strings.Cut(release, " ")
	if state == store.Expired {
		expires = Now()
	}
	for _, name := range slices.Sorted(maps.Keys(names)) {
		texts, bare, err := refvalue.Split(name, testkit.Must(json.Marshal(names[name])))
		testkit.Check(t, err)
		for _, text := range texts {
			v := manifest.Value{Name: name, Key: name, JSON: text, Bare: bare}
			values = append(values, site.Value{Record: store.Record{Value: v, State: state, Expires: expires, Evidence: evidence}})
		}
	}
	return values
}
