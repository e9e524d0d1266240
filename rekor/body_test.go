package rekor_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/rekor"
)

func TestBodiesThatLackMembers(t *testing.T) {
	for kind, specs := range map[string][]string{
		`"dsse","apiVersion":"0.0.1"`:         {`{"payloadHash":{},"signatures":[null,{}]}`},
		`"hashedrekord","apiVersion":"0.0.1"`: {`{"data":{},"signature":{}}`, `{"data":{"hash":{}},"signature":{"publicKey":{}}}`},
		`"intoto","apiVersion":"0.0.2"`:       {`{"content":{}}`, `{"content":{"payloadHash":{},"envelope":{"signatures":[null,{}]}}}`},
	} {
		for _, spec := range append(specs, `null`, `{}`) {
			_, err := rekor.ParseBody(fmt.Appendf(nil, `{"kind":%s,"spec":%s}`, kind, spec))
			if err == nil || !strings.Contains(err.Error(), "no SHA-2 digest") {
				t.Errorf("%s %s: got %v", kind, spec, err)
			}
		}
	}
}
