package names_test

import (
	"testing"

	"github.com/rvctl/rvctl/internal/names"
)

func TestNoNameIsListedTwice(t *testing.T) {
	seen := map[string]bool{}
	for _, n := range names.All() {
		if seen[n.Name] {
			t.Errorf("%s is listed twice", n.Name)
		}
		seen[n.Name] = true
	}
}
