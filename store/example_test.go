package store_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "store"))
	defer func() { _ = os.RemoveAll(dir) }()

	// A store takes only what package verify has selected.
	const release = "../testdata/releases/script-v2"
	policy := must(verify.NewPolicy(verify.PolicyFile{
		TrustedRoots: []string{"trusted_root.json"},
		Publishers:   []verify.PublisherRule{{Name: "demo", Keys: []string{"signer.pub"}}},
	}, release))
	bundle := must(manifest.ParseBundle(must(os.ReadFile(release + "/release-manifest.trustee-bundle.json"))))
	selection := must(must(policy.Verify(bundle, verify.Options{})).All())

	s := must(store.Open(ctx, filepath.Join(dir, "store.db"), store.Options{}))
	defer func() { _ = s.Close() }()
	must(s.Import(ctx, []store.Change{{Selection: selection}}, store.ImportOptions{}))

	records := must(s.List(ctx, store.Query{All: true}))
	fmt.Println(records[0].Name, records[0].State, records[0].Evidence.Publisher)
	fmt.Println(string(store.Resolve(records)["demo-app"]))
	// Output:
	// demo-app live demo
	// ["ac4c17fa576dbe11bd4590e5cf2495e3ed2167aae10f73303339979e0b2dc942"]
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
