package input

import (
	"encoding/hex"
	"strings"
	"testing"
)

func FuzzWords(f *testing.F) {
	for _, seed := range []string{"SHA-256:0xAB ", "2027-12-01T10:00:00+02:00", "1 Dec 2027", "01/12/2027", "30d", "15251w", "1h30m"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, word string) {
		if data, err := Hex(word); err == nil && !strings.HasSuffix(strings.ToLower(strings.TrimSpace(word)), hex.EncodeToString(data)) {
			t.Errorf("Hex gives %x", data)
		}
		if at, err := Time(word); err == nil && at.Unix() <= 0 {
			t.Errorf("Time gives %v", at)
		}
		if length, err := Duration(word); err == nil && length < 0 {
			t.Errorf("Duration gives %v", length)
		}
	})
}
