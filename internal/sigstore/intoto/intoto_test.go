package intoto

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/format/refvalue"
)

func FuzzParse(f *testing.F) {
	digest := `{"sha256":"` + strings.Repeat("ab", 32) + `"}`
	f.Add([]byte(`{"predicateType":"slsa","subjects":[{"name":"a","digest":` + digest + `}]}`))
	f.Add([]byte(`{"predicateType":"slsa","subject":[{"name":"artifact-index-hash","digest":` + digest + `},{"name":"b","digest":{"SM3":"0A"}}],` +
		`"predicate":{"invocation":{"environment":{"artifactType":"binary","artifactVersion":"1"}}}}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		s, err := Parse(payload)
		if err != nil {
			return
		}
		for _, value := range s.Values {
			if refvalue.CheckName(value.Name) != nil || !json.Valid([]byte(value.JSON)) {
				t.Fatalf("a store cannot hold %+v", value)
			}
		}
	})
}
