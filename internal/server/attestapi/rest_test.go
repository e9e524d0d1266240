package attestapi

import (
	"testing"

	"github.com/rvctl/rvctl/internal/input"
)

func FuzzAttestationBody(f *testing.F) {
	f.Add(`{"verification_requests":[{"tee":"sample","evidence":"e30","runtime_data":{"raw":"bm9uY2U"}}],"policy_ids":["default"]}`)
	f.Add(`{"tee":"snp","evidence":"e30","runtime_data":{"structured":null},"init_data":{"raw":""}}`)
	f.Fuzz(func(t *testing.T, text string) {
		var body attestationBody
		if input.JSON([]byte(text), &body) != nil {
			return
		}
		items, _, _ := body.parse()
		for _, it := range items {
			r, err := it.request()
			if given := it.runtimeRaw != nil || it.runtimeJSON != nil; err == nil && given != (r.RuntimeRaw != nil || r.RuntimeJSON != nil) {
				t.Errorf("the runtime data of %q was dropped", text)
			}
		}
	})
}
