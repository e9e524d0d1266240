package rekorapi

import (
	"strings"
	"testing"
)

func TestOnlyTheBodyIsNeeded(t *testing.T) {
	for _, rest := range []string{
		``, `,"logID":null,"attestation":null,"verification":null`, `,"attestation":{},"verification":{}`,
		`,"verification":{"signedEntryTimestamp":null,"inclusionProof":{}}`, `,"verification":{"inclusionProof":{"hashes":[null]}}`,
	} {
		got, err := ParseV1([]byte(`{"body":"eA=="` + rest + `}`))
		if err != nil || string(got.Entry.GetCanonicalizedBody()) != "x" || got.Entry.GetInclusionPromise() != nil {
			t.Errorf("%s: got %v, %v", rest, got, err)
		}
	}
}

func TestMalformedEntries(t *testing.T) {
	for text, reason := range map[string]string{
		`{"a":{}}`:                    "with its body",
		`{"a":{"body":null}}`:         "with its body",
		`{"body":{"a":1}}`:            "/body should be base64 text",
		`{"body":"eA==","logID":"x"}`: "logID",
		`{"body":"eA==","verification":{"inclusionProof":{"hashes":["x"]}}}`: "hashes",
	} {
		if _, err := ParseV1([]byte(text)); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%s: got %v, want %q", text, err, reason)
		}
	}
}
