package input_test

import (
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/format/configmap"
	"github.com/rvctl/rvctl/internal/input"
)

func TestSlipsAreNamed(t *testing.T) {
	var v struct {
		Version int      `json:"version"`
		Names   []string `yaml:"names"`
	}
	asJSON := func(text []byte) error {
		if !input.IsJSON(text) {
			t.Errorf("%q is not taken for JSON", text)
		}
		return input.JSON(text, &v)
	}
	asYAML := func(text []byte) error { return input.YAML(text, &v) }
	asConfigMap := func(text []byte) error {
		_, err := configmap.Files(text)
		return err
	}
	for _, c := range []struct {
		read       func([]byte) error
		text, want string
	}{
		{asJSON, "```json\n{}\n```\n", "line 1: has a Markdown fence"},
		{asJSON, "{}\n```\n", "line 2: has a Markdown fence"},
		{asJSON, "# mine\n{}", "line 1: has a comment"},
		{asJSON, "/* a\nb */ {}", "line 1: has a comment"},
		{asJSON, "{\n// mine\n\"version\": 1}", "line 2: has a comment"},
		{asJSON, "{\"version\":\u00a01}", "line 1: has a no-break space"},
		{asJSON, `{"version": 1.0}`, "/version should be a whole number in plain digits, not 1.0"},
		{asYAML, "```yaml\nnames: [a]\n```\n", "line 1: has a Markdown fence"},
		{asYAML, "names: [*]", `as in ["*"]`},
		{asYAML, "names: [*_pcr11]", `as in ["*"]`},
		{asConfigMap, "kind: ConfigMap\ndata:\n\ta: b\n", "not tabs"},
		{asConfigMap, "kind: ConfigMap\ndata:\n  a: |\n\tb\n", "not tabs"},
		{asConfigMap, "kind: ConfigMap\ndata:\n\u00a0\u00a0a: b\n", "line 3: has a no-break space"},
		{asConfigMap, "kind:\u00a0ConfigMap\ndata:\n  a: b\n", "line 1: has a no-break space"},
	} {
		if err := c.read([]byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q gives %v, want an error with %q", c.text, err, c.want)
		}
	}
}
