package rvps

import (
	"strings"
	"testing"
)

func FuzzLocalFsFile(f *testing.F) {
	f.Add(`a\x2Fb`, []byte(`{"version":"0.1.0","name":"a/b","expiration":"2099-01-01T00:00:00Z","value":["1"]}`))
	f.Fuzz(func(t *testing.T, name string, text []byte) {
		if r, err := parseLocalFsFile(name, text); err == nil && (strings.ReplaceAll(r.Name, "/", `\x2F`) != name || r.Value == nil) {
			t.Errorf("the file %q gave %+v", name, r)
		}
	})
}
