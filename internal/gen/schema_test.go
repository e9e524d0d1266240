package main

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure"
	"github.com/rvctl/rvctl/release"
	"github.com/rvctl/rvctl/verify"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// validator returns a function that checks YAML against s.
func validator(t *testing.T, s schema) func(text string) error {
	text, err := s.marshal()
	check(t, err)
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(text))
	check(t, err)
	compiler := jsonschema.NewCompiler()
	check(t, compiler.AddResource("schema.json", document))
	compiled, err := compiler.Compile("schema.json")
	check(t, err)
	return func(text string) error {
		var free any
		check(t, yaml.Unmarshal([]byte(text), &free))
		asJSON, err := json.Marshal(free) // which makes text of dates
		check(t, err)
		instance, err := jsonschema.UnmarshalJSON(bytes.NewReader(asJSON))
		check(t, err)
		return compiled.Validate(instance)
	}
}

// agree checks that the schema and rvctl both take each file, or, where its
// value is part of rvctl's message, that both refuse it.
func agree(t *testing.T, s schema, load func(path string) error, cases map[string]string) {
	validate, dir := validator(t, s), t.TempDir()
	check(t, files{
		"a.pub": []byte(testbundle.NewKey().PublicPEM()), "root.json": []byte(testbundle.NewLog("log.test").Root()),
	}.write(dir))
	for text, want := range cases {
		check(t, files{"file.yaml": []byte(text)}.write(dir))
		if err := load(filepath.Join(dir, "file.yaml")); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s\nrvctl says %v, want %q", text, err, want)
		}
		if err := validate(text); (err == nil) != (want == "") {
			t.Errorf("%s\nthe schema says %v, but rvctl %q", text, err, want)
		}
	}
}

func TestReleaseSchemaAgreesWithRvctl(t *testing.T) {
	const binary = "name: a, kind: binary, path: a.pub"
	one := func(keys string) string { return "artifacts: [{" + keys + "}]\n" }
	vouched := func(keys string) string {
		return one(binary + ", provenance: {bundle: b, trusted-root: r, " + keys + "}")
	}
	load := func(path string) error {
		spec, err := release.ReadFile(path)
		if err == nil && spec.Artifacts[0].Provenance == nil {
			_, _, err = spec.Measure(t.Context())
		}
		return err
	}
	agree(t, releaseSchema(), load, map[string]string{
		one(binary) + "release: {id: 7, version: 1.10, expires: 2099-12-01}": "",
		one(binary) + "values: {a: [10], b: true, c: {d: e}}":                "",
		one(binary) + "values:": "",
		"artifacts: {" + binary + ", algorithm: sha384, reference: b}":  "",
		one("name: a, kind: model-dir, path: ., follow-symlinks: true"): "",
		vouched("key: k"):                                             "",
		vouched("identity-regexp: a.*, issuer: i"):                    "",
		vouched("key: k, source-commit: " + strings.Repeat("aB", 20)): "",

		"release: {id: a}":                                           "no artifacts",
		"artifacts: []":                                              "no artifacts",
		one(binary) + "relase: {}":                                   `did you mean "release"`,
		one(binary) + "release: {id: [a]}":                           "should be text",
		one(binary) + "release: {expires: }":                         "has no value",
		one(binary) + "values: {a: []}":                              "give a value",
		one(binary) + "values: {a: }":                                "give a value",
		one("kind: binary, path: a.pub"):                             "name is empty",
		one("name: a, path: a.pub"):                                  "kind",
		one("name: a, kind: binry, path: a.pub"):                     `did you mean "binary"`,
		one("name: a, kind: binary"):                                 "needs the path",
		one("name: a, kind: snp, vcpus: 1"):                          "needs --ovmf",
		one("name: a, kind: snp, path: a, ovmf: a"):                  "given twice",
		one("name: a, kind: snp, ovmf: a, vcpus: []"):                "needs a value",
		one("name: a, kind: snp, ovmf: a, kernel: ''"):               "is empty",
		one("name: a, kind: model-dir, path: ., follow-symlinks: 1"): "true or false",
		one(binary + ", vcpus: 1"):                                   `unknown key "vcpus"`,
		one(binary + ", algorithm: [sha256, sha384]"):                "takes one value",
		one(binary + ", provenance: []"):                             "provenance needs keys",
		one(binary + ", provenance: {bundle: b, key: k}"):            `"trusted-root" is missing`,
		vouched("input: file"):                                       "name the signer",
		vouched("key: ''"):                                           "needs one value",
		vouched("key: k, identity: a"):                               "name the signer",
		vouched("key: k, identity: a, issuer: i"):                    "name the signer",
		vouched("key: k, source-commit: abc123"):                     "whole hash",
		vouched("key: k, commit: a"):                                 "unknown key",
	})
}

func TestReleaseSchemaHasEveryFlagOfEveryKind(t *testing.T) {
	validate := validator(t, releaseSchema())
	for _, kind := range measure.Kinds() {
		for _, flag := range kind.Flags {
			text := "artifacts: [{name: a, kind: " + kind.Name + ", " + flag.Name + ": true"
			if !strings.EqualFold(flag.Name, kind.Operand) {
				text += ", path: a"
			}
			if err := validate(text + "}]"); err != nil {
				t.Errorf("%s: %v", text, err)
			}
		}
	}
}

func TestTrustSchemaAgreesWithRvctl(t *testing.T) {
	one := func(keys string) string { return "publishers: [{" + keys + "}]\n" }
	identity := func(keys string) string { return one("identities: [{" + keys + "}]") }
	plain := one("keys: [a.pub]")
	load := func(path string) error {
		_, err := verify.LoadPolicy(path)
		return err
	}
	agree(t, trustSchema(), load, map[string]string{
		plain + "version: 1\ntrustedRoots: root.json\nowners: [a.pub]\nwitnesses: {keys: []}": "",
		"publishers: {name: 7, keys: a.pub, names: '*'}":                                      "",
		one("keys: a.pub, threshold: 1, logThreshold: 1, names: [], trustedRoots: root.json"): "",
		identity("issuerRegexp: i.*, subject: s"):                                             "",
		one("keys: [], identities: {issuer: i, subjectRegexp: s}"):                            "",

		"trustedRoots: [root.json]":                         "no publishers",
		"publishers: []":                                    "no publishers",
		plain + "version: 2":                                "upgrade rvctl",
		plain + "owner: a.pub":                              `did you mean "owners"`,
		plain + "witnesses: {keys: [w]}":                    "not a witness's verifier key",
		one("name: a"):                                      "needs keys or identities",
		one("keys: [], identities: []"):                     "needs keys or identities",
		one("keys: a.pub, treshold: 1"):                     `did you mean "threshold"`,
		one("keys: a.pub, threshold: 0"):                    "threshold is 0",
		one("keys: a.pub, threshold: 1.5"):                  "whole number",
		one("keys: a.pub, names: "):                         "has no value",
		one("keys: a.pub, trustedRoots: []"):                "trustedRoots is empty",
		identity("subject: s"):                              "is missing",
		identity("issuer: i, subject: ''"):                  "is missing",
		identity("issuer: i, subject: s, subjectRegexp: s"): "keep one",
	})
}

func TestTrustSchemaHasEveryKey(t *testing.T) {
	s := trustSchema()
	for typ, described := range map[reflect.Type]schema{
		reflect.TypeFor[verify.PolicyFile]():    s,
		reflect.TypeFor[verify.PublisherRule](): s.Definitions["publisher"],
		reflect.TypeFor[verify.IdentityRule]():  s.Definitions["identity"],
		reflect.TypeFor[verify.WitnessRule]():   s.Properties["witnesses"],
	} {
		var want []string
		for field := range typ.Fields() {
			want = append(want, field.Tag.Get("yaml"))
		}
		slices.Sort(want)
		if got := slices.Sorted(maps.Keys(described.Properties)); !slices.Equal(got, want) {
			t.Errorf("%s has the keys %q, but schema_trust.go has %q", typ, want, got)
		}
	}
}

func TestSchemasTakeTheExamplesAndTheManual(t *testing.T) {
	var documents []string
	yamlBlock := regexp.MustCompile("(?s)```yaml\n(.*?)```")
	for _, pattern := range []string{"examples/*.yaml", ".github/*.yaml", "*.md", "docs/*.md", "docs/*/*.md"} {
		paths, err := filepath.Glob(filepath.Join(testkit.Root(), pattern))
		check(t, err)
		for _, path := range paths {
			text, err := os.ReadFile(path)
			check(t, err)
			if filepath.Ext(path) == ".yaml" {
				documents = append(documents, string(text))
			}
			for _, block := range yamlBlock.FindAllStringSubmatch(string(text), -1) {
				documents = append(documents, block[1])
			}
		}
	}
	for key, s := range map[string]schema{"artifacts": releaseSchema(), "publishers": trustSchema()} {
		validate, found := validator(t, s), 0
		for _, text := range documents {
			if strings.Contains("\n"+text, "\n"+key+":") {
				found++
				if err := validate(text); err != nil {
					t.Errorf("%s\n%v", text, err)
				}
			}
		}
		if found == 0 {
			t.Errorf("found no example of the %s", s.Title)
		}
	}
}
