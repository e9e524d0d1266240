package claims

import (
	"strings"
	"testing"
)

func TestDecodeIsStrictAndExact(t *testing.T) {
	const text = `{"a":{"b":[18446744073709551615],"c":{"d":"<"}},"e":null}`
	object, err := DecodeObject([]byte(text))
	if err != nil || Text(object) != text || String(object, "a", "c", "d") != "<" || Get(object, "a", "b", "x") != nil {
		t.Fatalf("got %s, %v", Text(object), err)
	}
	flat := map[string]any{}
	Flatten(flat, "t.", object)
	if got, want := Text(flat), `{"t.a.b":[18446744073709551615],"t.a.c.d":"<","t.e":null}`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	for text, want := range map[string]string{`{"a": {"b": 1, "b": 2}}`: "duplicate", `{} {}`: "not valid JSON", `[]`: "not an object"} {
		if _, err := DecodeObject([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
