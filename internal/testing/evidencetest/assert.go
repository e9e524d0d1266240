package evidencetest

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// Sample returns a file of real evidence, such as "snp/turin-report.bin".
func Sample(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(testkit.Data(t, "evidence/"+name))
	testkit.Check(t, err)
	return data
}

// Facts is what an independent parser found in a sample.
type Facts map[string]any

// Expected returns the facts about every sample whose name starts with prefix.
func Expected(t testing.TB, prefix string) map[string]Facts {
	t.Helper()
	var doc struct{ Files map[string]Facts }
	testkit.Check(t, json.Unmarshal(Sample(t, "expected.json"), &doc))
	maps.DeleteFunc(doc.Files, func(name string, _ Facts) bool { return !strings.HasPrefix(name, prefix) })
	if len(doc.Files) == 0 {
		t.Fatalf("no sample's name starts with %q", prefix)
	}
	return doc.Files
}

// Text returns the value at a dotted path as text.
func (f Facts) Text(path string) string {
	return fmt.Sprint(At(f, path))
}

// Bytes returns the hex value at a dotted path.
func (f Facts) Bytes(t testing.TB, path string) []byte {
	t.Helper()
	return fromHex(f.Text(path))
}

// Time returns the time at a dotted path.
func (f Facts) Time(t testing.TB, path string) time.Time {
	t.Helper()
	at, err := time.Parse(time.RFC3339, f.Text(path))
	testkit.Check(t, err)
	return at
}

// At returns the value at a dotted path, or nil.
func At(claims map[string]any, path string) any {
	if value, ok := claims[path]; ok {
		return value
	}
	first, rest, _ := strings.Cut(path, ".")
	if inner, ok := claims[first].(map[string]any); ok {
		return At(inner, rest)
	}
	return nil
}

// WantClaims compares the claims at dotted paths as JSON, so that 1 and "1"
// differ. Nil stands for a claim that must be absent.
func WantClaims(t testing.TB, claims, want map[string]any) {
	t.Helper()
	for path, value := range want {
		if got, want := toJSON(At(claims, path)), toJSON(value); !slices.Equal(got, want) {
			t.Errorf("claim %s is %s, want %s", path, got, want)
		}
	}
}

// WantRefusal fails the test unless err is a refusal for one of the reasons.
func WantRefusal(t testing.TB, err error, reasons ...string) {
	t.Helper()
	if got := fault.Reason(err); !slices.Contains(reasons, got) {
		t.Fatalf("got reason %q (error: %v), want %q", got, err, reasons)
	}
}

// WantBadInput fails the test unless err is a plain error that contains text.
func WantBadInput(t testing.TB, err error, text string) {
	t.Helper()
	if fault.Status(err) != fault.StatusBadInput || !strings.Contains(err.Error(), text) {
		t.Errorf("got status %d (error: %v), want bad input that mentions %q", fault.Status(err), err, text)
	}
}

// Flip returns a copy of data with one bit of byte i changed.
func Flip(data []byte, i int) []byte {
	flipped := slices.Clone(data)
	flipped[i] ^= 1 << (i % 8)
	return flipped
}

// Edit returns a JSON object with the member at a dotted path replaced.
func Edit(t testing.TB, data []byte, path string, value any) []byte {
	t.Helper()
	var doc map[string]json.RawMessage
	testkit.Check(t, json.Unmarshal(data, &doc))
	if first, rest, nested := strings.Cut(path, "."); nested {
		doc[first] = Edit(t, doc[first], rest, value)
	} else {
		doc[path] = toJSON(value)
	}
	return toJSON(doc)
}

// Members returns a JSON object as facts to look up.
func Members(t testing.TB, data []byte) Facts {
	t.Helper()
	var doc Facts
	testkit.Check(t, json.Unmarshal(data, &doc))
	return doc
}
