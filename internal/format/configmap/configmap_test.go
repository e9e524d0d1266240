package configmap

import (
	"slices"
	"strings"
	"testing"
)

var samples = map[string][]File{
	"kind: ConfigMap\ndata:\n  b: |\n    two\n  a: one\n":                              {{"a", "one"}, {"b", "two\n"}},
	"kind: Secret\ndata: {a: b25l}\n---\n---\nkind: ConfigMap\ndata: {b: two}\n":       {{"b", "two"}},
	`{"kind":"List","items":[{"kind":"Pod"},{"kind":"ConfigMap","data":{"a":"one"}}]}`: {{"a", "one"}},
}

func TestFiles(t *testing.T) {
	for text, want := range samples {
		if got, err := Files([]byte(text)); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, %v", text, got, err)
		}
	}
	if _, err := Files([]byte("kind: ConfigMap\ndata:\n  a: one\n  a: two\n")); err == nil || !strings.Contains(err.Error(), "already defined") {
		t.Errorf("a key that stands twice: got %v", err)
	}
}

func FuzzFiles(f *testing.F) {
	for text := range samples {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if files, err := Files(text); err != nil && files != nil {
			t.Errorf("got files beside %v", err)
		}
	})
}
