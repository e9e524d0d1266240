package trustroot

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// FuzzParse checks that a root reads back from its canonical text, which is what a store pins.
func FuzzParse(f *testing.F) {
	for _, log := range []string{"script-v1", "script-v2"} {
		text, err := os.ReadFile(filepath.Join(testkit.Root(), "testdata", "releases", log, "trusted_root.json"))
		if err != nil {
			f.Fatal(err)
		}
		f.Add(string(text))
		f.Add(strings.Replace(string(text), `"start"`, `"end": "1 Dec 2027", "start"`, 1))
	}
	f.Add(`{"mediaType":"application/vnd.dev.sigstore.trustedroot+json;version=0.1","certificateAuthorities":[{"certChain":{"certificates":[{}]}}],"ctlogs":[{}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		first, err := Parse([]byte(text))
		if err != nil {
			return
		}
		if second, err := Parse([]byte(first.JSON)); err != nil || second.JSON != first.JSON || len(second.Logs) != len(first.Logs) {
			t.Errorf("%s does not read back: %v", first.JSON, err)
		}
	})
}
