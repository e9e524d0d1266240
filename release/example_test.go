package release_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"

	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
	"github.com/rvctl/rvctl/rekor"
	"github.com/rvctl/rvctl/release"
)

func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "release"))
	defer func() { _ = os.RemoveAll(dir) }()

	spec := release.Spec{
		Release: manifest.Release{ID: "demo", Version: "1.0"},
		Artifacts: []release.Artifact{
			{Name: "demo-app", Request: measure.Request{Kind: "binary", Path: "../testdata/releases/script-v2/artifact.bin"}},
		},
	}
	m, _, err := spec.Measure(ctx)
	if err != nil {
		panic(err)
	}

	publisher := release.Publisher{
		Signer: must(release.NewSigner(must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))),
		Logs:   []rekor.Writer{must(rekor.OpenEmbedded(filepath.Join(dir, "log"), filepath.Join(dir, "log.key")))},
	}
	unsigned := &manifest.Bundle{PayloadType: manifest.ReleaseType, Payload: must(m.Marshal())}
	published := must(publisher.Publish(ctx, unsigned, filepath.Join(dir, "bundle.json")))

	fmt.Println(m.Release, m.Measurements["demo-app"].Value)
	fmt.Println("log index", published.Entries[0].GetLogIndex())
	// Output:
	// demo 1.0 ac4c17fa576dbe11bd4590e5cf2495e3ed2167aae10f73303339979e0b2dc942
	// log index 0
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
