package oci_test

import (
	"context"
	"fmt"
	"os"

	"github.com/rvctl/rvctl/oci"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "layout")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()

	// For a registry, write oci://registry.example.com/releases instead.
	repository := "oci-layout://" + dir
	digest, err := oci.Push(ctx, repository+":1.4.0", oci.Document{
		ArtifactType: "application/vnd.example.note", MediaType: "text/plain", Data: []byte("hello"),
	})
	if err != nil {
		panic(err)
	}
	document, err := oci.Pull(ctx, repository+"@"+digest)
	if err != nil {
		panic(err)
	}
	fmt.Println(document.MediaType, string(document.Data))
	// Output: text/plain hello
}
