package canonical

import (
	"bytes"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
)

// FuzzJSON holds JSON to a second implementation, by which stored digests were made.
func FuzzJSON(f *testing.F) {
	for _, seed := range []string{
		``, ` 1 `, `nul`, `{} x`, `[1,]`, `{"a":1,"\u0061":2}`, `"\ud800"`, "\"\xff\"", "\ufeff{}", `"\u+041"`,
		`{"\ufb33":1,"\ud83d\ude00":2,"\r":"\u007f\u2028\/<\u001f","":[]}`,
		`[-0,-0.0,1.0,1e21,1e-7,1e-999,5e-324,9007199254740993,333333333.33333329]`,
		`{"b":1e999,"a":-1e999}`, "1" + string(bytes.Repeat([]byte("0"), 400)),
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		want := jsontext.Value(bytes.Clone(data))
		wantErr := want.Canonicalize()
		got, err := JSON(data)
		if (err == nil) != (wantErr == nil) || err == nil && !bytes.Equal(got, want) {
			t.Errorf("%q gives %s, %v; want %s, %v", data, got, err, want, wantErr)
		}
	})
}
