package canonical

import (
	"bytes"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/rvctl/rvctl/internal/input"
)

func TestJSONIsBounded(t *testing.T) {
	_, err := JSON([]byte("[" + strings.Repeat("0,", 2_000_000) + "0]"))
	if err == nil || !strings.Contains(err.Error(), "limit of 2000000 JSON values") {
		t.Errorf("got %v", err)
	}
}

// FuzzJSON holds JSON to a second implementation, by which stored digests were made.
func FuzzJSON(f *testing.F) {
	for _, seed := range []string{
		``, ` 1 `, `nul`, `{} x`, `[1,]`, `{"a":1,"\u0061":2}`, `"\ud800"`, "\"\xff\"", "\ufeff{}", `"\u+041"`,
		`{"\ufb33":1,"\ud83d\ude00":2,"\r":"\u007f\u2028\/<\u001f","":[]}`,
		`[-0,-0.0,1.0,1e21,1e-7,1e-999,5e-324,9007199254740993,333333333.33333329]`,
		`{"b":1e999,"a":-1e999}`, "1" + strings.Repeat("0", 400),
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if bytes.Count(data, []byte("["))+bytes.Count(data, []byte("{")) > input.MaxDepth {
			return // it may be past the limit
		}
		want := jsontext.Value(bytes.Clone(data))
		wantErr := want.Canonicalize()
		got, err := JSON(data)
		if (err == nil) != (wantErr == nil) || err == nil && !bytes.Equal(got, want) {
			t.Errorf("%q gives %s, %v; want %s, %v", data, got, err, want, wantErr)
		}
	})
}
