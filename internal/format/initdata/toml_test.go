package initdata

import (
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
)

// tricky has each way in which a string or a comment can seem to end, or not to.
var tricky = []string{
	`s = "\""`, `s = "\\"`, `s = '\'`, `s = ""`, `s = ''`, `s = "#"`, `# it's`, `s = "'" # "`,
	`s = """a""""`, `s = """a"""""`, `s = """\""""`, `s = """"""`, "s = '''\n\\'''", "s = '''a'''''", `s = """a""b"""`,
}

func TestTOMLIsBounded(t *testing.T) {
	const tooDeep, tooMany = "limit of 64 levels", "limit of 1000 TOML keys and list items"
	for text, want := range map[string]string{
		"a = " + strings.Repeat("[", 65):         tooDeep,
		"a = " + strings.Repeat("{a=", 65):       tooDeep,
		strings.Repeat("a.", 65) + "a = 1":       tooDeep,
		"[" + strings.Repeat(`"a".`, 65) + "a]":  tooDeep,
		"a = [" + strings.Repeat("1,", maxItems): tooMany,
		strings.Repeat("[[a]]\n", maxItems):      tooMany,
		strings.Repeat("a = 1\n", maxItems+1):    tooMany,
	} {
		for _, before := range tricky {
			if _, err := Parse([]byte(before + "\n" + text)); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s, then %.20q: got %v, want %q", before, text, err, want)
			}
		}
	}
}

func TestStringsAndCommentsAreNotCounted(t *testing.T) {
	marks := strings.Repeat("[{.,=", maxItems)
	for _, before := range tricky {
		for _, quote := range []string{`"`, `'`, `"""`, `'''`} {
			table, err := Table([]byte(before + "\na = " + quote + marks + quote + " # " + marks))
			if err != nil || table["a"] != marks {
				t.Errorf("%s, then %s: %v", before, quote, err)
			}
		}
	}
}

// FuzzShape checks that the quick pass ends each string and comment where the decoder does.
func FuzzShape(f *testing.F) {
	for _, text := range tricky {
		f.Add(text)
	}
	deep := strings.Repeat("[", 65)
	f.Fuzz(func(t *testing.T, text string) {
		if checkShape([]byte(text)) != nil || toml.Unmarshal([]byte(text), new(map[string]any)) != nil {
			return
		}
		if checkShape([]byte(text+"\n"+deep)) == nil {
			t.Error("the text hides what follows it")
		}
	})
}
