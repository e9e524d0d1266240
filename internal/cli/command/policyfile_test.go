package command

import (
	"bytes"
	"testing"
)

func FuzzFindPolicies(f *testing.F) {
	f.Add([]byte("# from a ConfigMap\npackage policy\nallow := true\n"))
	f.Add([]byte("kind: ConfigMap\ndata:\n  default.rego: package policy\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		policies, err := findPolicies("mine.rego", data)
		switch {
		case err != nil:
		case len(policies) == 0:
			t.Error("neither a policy nor an error")
		case !policies[0].InConfigMap && (policies[0].ID != "mine" || !bytes.Equal(policies[0].Rego, data)):
			t.Errorf("the file became %+v", policies)
		}
	})
}
