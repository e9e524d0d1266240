package measure_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/rvctl/rvctl/measure"
)

func TestOCIImage(t *testing.T) {
	const index = `{"schemaVersion":2,"mediaType":"application/vnd.oci.image.index.v1+json","manifests":[]}`
	digest := fmt.Sprintf("%x", sha256.Sum256([]byte(index)))
	dir := t.TempDir()
	if err := os.MkdirAll(filepath.Join(dir, "image/blobs/sha256"), 0o700); err != nil {
		t.Fatal(err)
	}
	for name, text := range map[string]string{
		"image/blobs/sha256/" + digest: index,
		"image/oci-layout":             `{"imageLayoutVersion":"1.0.0"}`,
		"image/index.json": fmt.Sprintf(`{"schemaVersion":2,"manifests":[{"mediaType":"application/vnd.oci.image.index.v1+json",
			"digest":"sha256:%s","size":%d,"annotations":{"org.opencontainers.image.ref.name":"v1"}}]}`, digest, len(index)),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, source := range []string{"oci-layout://image:v1", "oci-layout://" + dir + "/image:v1", "image/blobs/sha256/" + digest} {
		wantDigests(t, measure.Request{Kind: "oci-image", Path: source, Dir: dir}, digest)
	}
	wantBadInput(t, measure.Request{Kind: "oci-image", Path: "image", Dir: dir}, "oci-layout://DIR:TAG")
}
