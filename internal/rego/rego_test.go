package rego

import (
	"context"
	"errors"
	"maps"
	"strings"
	"testing"
	"time"
)

func run(ctx context.Context, source string) (*Outcome, error) {
	program, err := Compile("p.rego", []byte(source))
	if err != nil {
		return nil, err
	}
	data, err := NewData(map[string]any{"svn": []any{"1"}}, nil)
	if err != nil {
		return nil, err
	}
	return program.Eval(ctx, Query{
		Input: map[string]any{"svn": "1"}, Data: data, Now: time.Unix(7, 0), Trace: true,
		Match: func(map[string]any) map[string]bool { return nil },
	})
}

var (
	yes = map[string]int8{"configuration": 2, "executables": 2, "hardware": 2}
	no  = map[string]int8{"configuration": 96, "executables": 96, "hardware": 96}
)

var verdicts = map[string]map[string]int8{
	`allow if input.svn in data.reference.svn`:                        yes,
	`allow { input.svn == data.reference.svn[_] }`:                    yes,
	"allow { ok }\nok if input.svn in data.reference.svn":             yes,
	`allow = true { re_match("^1$", input.svn); any([false, true]) }`: yes,
	`allow := any([true])`:                                            yes,
	`allow if time.now_ns() == 7000000000`:                            yes,
	"allow if { hardware; result }\nhardware if true\nresult if true": yes,
	"allow := true\nunused if no_such_function(x)":                    yes,
	"allow if data.policy[\"helper\"]\nhelper := true":                yes,
	"allow if false\nelse := helper\nhelper := true":                  yes,
	"import data.policy.helper as h\nallow if h\nhelper := true":      yes,
	"allow if t.ok\nt[key] := true if true\nkey := \"ok\"":            yes,
	`allow if input.svn in query_reference_value("absent")`:           no,
	`allow if input.svn != data.reference.absent`:                     no,
	"allow := false\nallowed := true":                                 no,

	"file_system := 35\nhardware := 2 if false":              {"file-system": 35},
	"hardware := 97\nallow := true":                          {"hardware": 97},
	"hardware := 2\nresult := {\"hardware\": 97}":            {"hardware": 97},
	"trust_claims[\"hardware\"] := 97\nresult := {\"a\": 2}": {"hardware": 97},
}

func TestVerdicts(t *testing.T) {
	for body, want := range verdicts {
		outcome, err := run(t.Context(), "\ufeffpackage policy\r\n"+body)
		if err != nil || !maps.Equal(outcome.Vector, want) {
			t.Errorf("%s\ngot %+v, %v; want %v", body, outcome, err, want)
		}
	}
}

func TestMistakes(t *testing.T) {
	for body, want := range map[string]string{
		`other := 1`:             "sets no claim",
		`hardware := 2 if false`: "sets no claim for this evidence",
		`trust_claims := {}`:     "sets no claim",
		"hardware := 2\ntrust_claims := {\"hardware\": 2} if false": "sets no claim",
		`trust_claims := {"file_system": 2}`:                        `did you mean "file-system"`,
		`trust_claims := [2]`:                                       "must be an object",
		`hardware := 258`:                                           "from -128 to 127, not 258",
		`hardware := "2"`:                                           "from -128 to 127",
		`hardware := 2.5`:                                           "from -128 to 127",
		`allow := "false"`:                                          "must be true or false",
		"hardware := 2\nextensions := [1]":                          "a list of objects",
		"hardware := 2 if input.svn\nhardware := 3 if input.svn":    "p.rego:3: rule data.policy.hardware produced conflicting values",
		`allow if not to_number(input.svn) / 0`:                     "p.rego:2: div: divide by zero",
		`allow if query_artifact_server({})`:                        "asks no server",
		"allow { true }\nx { ] }":                                   "p.rego:3: unexpected ]",
		"allow if {\n\tnope(1)\n}":                                  "p.rego:3: undefined function nope",
	} {
		if _, err := run(t.Context(), "package policy\n"+body); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot %v, want %q", body, err, want)
		}
	}
	for source, want := range map[string]string{" \n": "is empty", "package mine\nallow := true": "write `package policy`", "{}": "p.rego:1"} {
		if _, err := run(t.Context(), source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot %v, want %q", source, err, want)
		}
	}
}

// These policies are only compiled, and their arguments name nothing.
func TestNothingOutsideCanBeReached(t *testing.T) {
	for _, body := range []string{
		`http.send({})`, `net.lookup_ip_addr("")`, `opa.runtime()`, `rand.intn("", 2)`, `uuid.rfc4122("")`,
		`json.match_schema({}, {})`, `json.verify_schema({})`, `providers.aws.sign_req({}, {}, 0)`,
	} {
		if _, err := Compile("p.rego", []byte("package policy\nallow if "+body)); err == nil || !strings.Contains(err.Error(), "is not available") {
			t.Errorf("%s: got %v", body, err)
		}
	}
	if _, err := Compile("p.rego", []byte("package policy\nallow if count({}) with count as http.send")); err == nil {
		t.Error("a policy can swap a withheld built-in in")
	}
}

func TestAnEndlessPolicyIsStopped(t *testing.T) {
	const endless = "package policy\nn := numbers.range(1, 1000)\nallow if { some a in n; some b in n; some c in n; some d in n; a + b + c + d < 0 }"
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := run(ctx, endless); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with the caller's deadline: got %v", err)
	}
	defer func(limit time.Duration) { timeLimit = limit }(timeLimit)
	timeLimit = 50 * time.Millisecond
	if _, err := run(t.Context(), endless); !errors.Is(err, errTimeLimit) {
		t.Errorf("with none: got %v", err)
	}
}

func TestNestingIsBounded(t *testing.T) {
	nested := func(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }
	open := strings.Repeat("{", 100)
	if _, err := run(t.Context(), "package policy\n# "+open+"\nallow if "+nested(64)+"\na := \"\\\""+open+"\"\nb := `\\`\nc := `"+open+"`"); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if _, err := run(t.Context(), "package policy\nallow if "+nested(65)); err == nil || !strings.Contains(err.Error(), "p.rego:2: is nested deeper than the limit of 64") {
		t.Errorf("past the limit: got %v", err)
	}
}

func FuzzPolicy(f *testing.F) {
	for body := range verdicts {
		f.Add("package policy\n" + body)
	}
	f.Fuzz(func(t *testing.T, source string) {
		outcome, err := run(t.Context(), source)
		if err == nil && len(outcome.Vector) == 0 || err != nil && strings.Contains(err.Error(), "the Rego engine failed") {
			t.Errorf("got %+v, %v", outcome, err)
		}
	})
}
