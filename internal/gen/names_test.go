package main

import (
	"slices"
	"testing"

	"github.com/rvctl/rvctl/internal/names"
)

func TestThePageOfNamesCoversTheTable(t *testing.T) {
	for _, n := range names.All() {
		for _, use := range n.Uses {
			if !slices.ContainsFunc(guests, func(g guestSection) bool { return g.tee == use.TEE }) {
				t.Errorf("names.go has no section for %s, which %s is for", use.TEE, n.Name)
			}
			if n.Need == names.Required && comparedWith(n, use.TEE) == "" {
				t.Errorf("names.go has no claim for %s, which %s requires", n.Name, use.TEE)
			}
		}
	}
}
