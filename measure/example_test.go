package measure_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rvctl/rvctl/measure"
)

func ExampleMeasure() {
	result, err := measure.Measure(context.Background(), measure.Request{
		Kind:  "snp",
		Path:  "testdata/guest/ovmf.fd",
		Flags: map[string][]string{"vcpus": {"1-2"}, "vcpu-type": {"EPYC-Milan"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, v := range result.Values {
		fmt.Println(v.Digest[:16], v.Label)
	}
	// Output:
	// edfbd42877600fa1 EPYC-Milan/1
	// 91cde3c832313568 EPYC-Milan/2
}
