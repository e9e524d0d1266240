package verify_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/verify"
)

func Example() {
	const dir = "../testdata/releases/script-v2"
	policy, err := verify.NewPolicy(verify.PolicyFile{
		TrustedRoots: []string{"trusted_root.json"},
		Publishers:   []verify.PublisherRule{{Name: "demo", Keys: []string{"signer.pub"}, Names: []string{"demo-*"}}},
	}, dir)
	if err != nil {
		log.Fatal(err)
	}
	data, err := verify.Fetch(context.Background(), dir+"/release-manifest.trustee-bundle.json", nil)
	if err != nil {
		log.Fatal(err)
	}
	bundle, err := manifest.ParseBundle(data)
	if err != nil {
		log.Fatal(err)
	}
	verified, err := policy.Verify(bundle, verify.Options{})
	if err != nil {
		log.Fatal(err)
	}
	selection, err := verified.All()
	if err != nil {
		log.Fatal(err)
	}
	for _, value := range selection.Values() {
		fmt.Println(value.Name, value)
	}

	_, err = verified.Select(verify.Item{ID: "demo-app", Name: "pcr08"})
	fmt.Println(verify.Reason(err))
	// Output:
	// demo-app ac4c17fa576dbe11bd4590e5cf2495e3ed2167aae10f73303339979e0b2dc942
	// name-not-allowed
}

func ExampleRetryable() {
	_, absent := verify.Fetch(context.Background(), "absent.json", nil)
	fmt.Println(verify.Retryable(absent))

	ended, cancel := context.WithCancel(context.Background())
	cancel()
	_, interrupted := verify.Fetch(ended, "oci://127.0.0.1:1/releases:1.4.0", nil)
	fmt.Println(verify.Retryable(interrupted))
	// Output:
	// false
	// true
}
