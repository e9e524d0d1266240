package appraise_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rvctl/rvctl/appraise"
)

func Example() {
	policy := appraise.Builtin()
	references, err := appraise.NewReferences([]appraise.Value{
		{Name: "launch_digest", JSON: []byte(`["abcde"]`), Release: "demo", Version: "1.0"},
		{Name: "svn", JSON: []byte(`["2"]`), Release: "demo", Version: "1.0"},
	})
	if err != nil {
		log.Fatal(err)
	}

	ctx := context.Background()
	attesters, err := appraise.Verify(ctx, appraise.Request{
		TEE:                 "sample",
		Evidence:            []byte(`{"svn": "1", "report_data": "bm9uY2U="}`),
		RuntimeRaw:          []byte("nonce"),
		InsecureAllowSample: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, attester := range attesters {
		result, err := policy.Appraise(ctx, attester, references)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(result.Status, result.Reasons)
	}
	// Output: contraindicated [svn does not match]
}
