package names_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/names"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestTheManualHasEveryNameThatIsChecked(t *testing.T) {
	manual := string(testkit.Must(os.ReadFile(filepath.Join(testkit.Root(), "docs", "policies.md"))))
	for _, n := range names.All() {
		want := "`" + n.Name + "`"
		switch {
		case strings.HasSuffix(n.Name, "."), n.Name == "pcr11":
			continue
		case n.Need == names.Required:
			want = "**" + want + "**"
		case n.Uses[0].Rego == "" || strings.Contains(n.Name, "pcr"):
			continue
		}
		if !strings.Contains(manual, want) {
			t.Errorf("the manual lacks %s", want)
		}
	}
}

func TestNoNameIsListedTwice(t *testing.T) {
	seen := map[string]bool{}
	for _, n := range names.All() {
		if seen[n.Name] {
			t.Errorf("%s is listed twice", n.Name)
		}
		seen[n.Name] = true
	}
}
