package release

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

const oneArtifact = "artifacts: [{name: a, kind: binary, path: a}]\n"

var badFiles = map[string]string{
	"":                                     "is empty",
	"release: {id: x}":                     "has no artifacts",
	"artefacts: []":                        `did you mean "artifacts"`,
	"release: {versin: 1}":                 `did you mean "version"`,
	"release: {expires: 1/2/27}":           "expires:",
	"artifacts: [{name: a, kind: binry}]":  `did you mean "binary"`,
	"artifacts: [{name: a, knid: binary}]": `did you mean "kind"`,
	"artifacts:\n- name: a\n  kind: snp\n  vcpu_type: x":         `line 4: unknown key "vcpu_type"; did you mean "vcpu-type"`,
	"artifacts: [{name: a, kind: snp, vcpus: }]":                 `"vcpus" needs a value`,
	"artifacts: [{name: a, kind: snp, vcpus: []}]":               `"vcpus" needs a value`,
	"artifacts: [{kind: binary, path: a}]":                       "the name is empty",
	"artifacts: [{name: a, kind: binary}, {name: a, kind: uki}]": `two artifacts are named "a"`,
	"artifacts: [{name: a, kind: binary, path: a, path: b}]":     `duplicate key "path"`,
	"artifacts:\n\t- name: a":                                    "not tabs",
	oneArtifact + "values: {v: []}":                              "give a value or remove the name",
	oneArtifact + "values: {v: }":                                "give a value or remove the name",
	oneArtifact + "values: {v: 0x10}":                            "0x10 is ambiguous",
	oneArtifact + "values: {v: 9007199254740993}":                "9007199254740993",
	oneArtifact + "values: {v: !!bool maybe}":                    `value "v"`,
}

func TestFileErrors(t *testing.T) {
	for text, want := range badFiles {
		if _, err := ParseFile([]byte(text), "."); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestValuesStayAsTyped(t *testing.T) {
	digits := strings.Repeat("1", 64)
	for typed, want := range map[string]string{
		"10": "10", `"10"`: `"10"`, "-1.5": "-1.5", "1.10": `"1.10"`, "007": `"007"`, "12e34": `"12e34"`, digits: `"` + digits + `"`,
		"True": "true", "no": `"no"`, `"0x10"`: `"0x10"`, "2027-01-01": `"2027-01-01"`, "{b: [1], a: x}": `{"a":"x","b":[1]}`,
	} {
		spec, err := ParseFile([]byte(oneArtifact+"values:\n  v: "+typed), ".")
		if err != nil {
			t.Errorf("%s: %v", typed, err)
		} else if got := string(spec.Values["v"]); got != want {
			t.Errorf("%s is read as %s, want %s", typed, got, want)
		}
	}
}

func payloadOf(t *testing.T, path string) []byte {
	t.Helper()
	m, _, err := must(ReadFile(path)).Measure(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return must(m.Marshal())
}

// isCanonical asks another implementation of RFC 8785 than the one that writes payloads.
func isCanonical(payload []byte) bool {
	other := jsontext.Value(bytes.Clone(payload))
	return other.Canonicalize() == nil && bytes.Equal(other, payload)
}

func TestPayloadIsCanonical(t *testing.T) {
	dir := t.TempDir()
	const file = `
values: {"\uFB33": "<&>\u2028\t", "\U0001F600": [0.000001, 100000]}
artifacts: [{path: empty, kind: binary, name: é}]
release: {version: 1.10, id: app, expires: "2999-01-01T02:00:00+02:00"}`
	for name, text := range map[string]string{"release.yaml": file, "empty": ""} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	// Names sort by UTF-16 code units, which puts U+1F600 before U+FB33.
	const want = `{"measurements":{"é":{"algorithm":"sha256","kind":"binary","parameters":{"algorithm":"sha256"},` +
		`"value":"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"}},` +
		`"release":{"expires":"2999-01-01T00:00:00Z","id":"app","version":"1.10"},"schemaVersion":1,` +
		"\"values\":{\"\U0001F600\":[0.000001,100000],\"\uFB33\":\"<&>\u2028\\t\"}}"
	if got := payloadOf(t, dir+"/release.yaml"); string(got) != want || !isCanonical(got) {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestPayloadDependsOnNoPathOrTime(t *testing.T) {
	examples, elsewhere := filepath.Join(testkit.Root(), "examples"), t.TempDir()
	if err := os.CopyFS(elsewhere, os.DirFS(examples)); err != nil {
		t.Fatal(err)
	}
	t.Chdir(elsewhere)
	first, second := payloadOf(t, examples+"/rv-release.yaml"), payloadOf(t, "rv-release.yaml")
	if !bytes.Equal(first, second) || !isCanonical(first) {
		t.Errorf("the payloads are\n%s\n%s", first, second)
	}
}

func FuzzReleaseFile(f *testing.F) {
	f.Add(must(os.ReadFile(filepath.Join(testkit.Root(), "examples", "rv-release.yaml"))))
	f.Add([]byte(oneArtifact + "values: {a: &x {b: [1, true, ~]}, c: {<<: *x}}"))
	for text := range badFiles {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		spec, err := ParseFile(text, ".")
		if err != nil {
			return
		}
		for name, value := range spec.Values {
			if !jsontext.Value(value).IsValid() {
				t.Errorf("the value %q is %s, which is not JSON", name, value)
			}
		}
	})
}
