package release

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func FuzzProgress(f *testing.F) {
	f.Add([]byte(`{"version":1,"signature":"AA==","timestamps":["AQ=="],"entries":{"log":{"logIndex":"1","inclusionProof":{"hashes":["AA=="]}}}}`))
	path := filepath.Join(f.TempDir(), "progress")
	f.Fuzz(func(t *testing.T, data []byte) {
		if err := os.WriteFile(path, data, 0o600); err != nil {
			t.Fatal(err)
		}
		first, err := readProgress(path)
		if err != nil {
			return
		}
		if err := first.write(path); err != nil {
			t.Fatal(err)
		}
		second, err := readProgress(path)
		if err != nil || !bytes.Equal(second.signature.Bytes, first.signature.Bytes) || len(second.entries) != len(first.entries) {
			t.Errorf("the progress does not read back: %v", err)
		}
	})
}
