package manifest_test

import (
	"fmt"
	"log"

	"github.com/rvctl/rvctl/manifest"
)

func ExampleManifest_Marshal() {
	m := manifest.Manifest{
		Release: manifest.Release{ID: "proxy", Version: "1.4.0"},
		Measurements: map[string]manifest.Measurement{
			"proxy": {Algorithm: "sha256", Value: "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"},
		},
	}
	payload, err := m.Marshal()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", payload)
	// Output:
	// {"measurements":{"proxy":{"algorithm":"sha256","value":"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"}},"release":{"id":"proxy","version":"1.4.0"},"schemaVersion":1}
}
