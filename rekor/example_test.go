package rekor_test

import (
	"context"
	"fmt"
	"log"

	"github.com/sigstore/sigstore-go/pkg/root"

	"github.com/rvctl/rvctl/rekor"
)

func ExampleOpenReader() {
	const dir = "../testdata/releases/script-v2"
	trusted, err := root.NewTrustedRootFromPath(dir + "/trusted_root.json")
	if err != nil {
		log.Fatal(err)
	}
	var known rekor.Log // its key comes from the trusted root, never from the log
	for _, listed := range trusted.RekorLogs() {
		known = rekor.Log{URL: listed.BaseURL, ID: listed.ID, Key: listed.PublicKey}
	}

	reader, err := rekor.OpenReader(context.Background(), dir+"/log", nil)
	if err != nil {
		log.Fatal(err)
	}
	latest, err := known.OpenCheckpoint(reader.Checkpoints()[0])
	if err != nil {
		log.Fatal(err)
	}
	earlier, err := reader.Prefix(context.Background(), latest, 5)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(latest.Origin, "grew from", earlier.Size, "to", latest.Size, "entries:", latest.StartsWith(earlier))
	// Output: rekor-v2.upstream.test grew from 5 to 9 entries: true
}
