package rvlist

import (
	"context"
	"strings"
	"testing"
)

func TestASourceForgesNoLine(t *testing.T) {
	r := Resolver{Fetch: func(context.Context, string) ([]byte, error) { return []byte("?"), nil }}
	if _, err := r.Verify(t.Context(), "a\nverified"); err == nil || !strings.HasPrefix(err.Error(), `a\nverified: `) {
		t.Errorf("got %q", err)
	}
}
