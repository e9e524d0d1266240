package measure

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/oci"
)

func ociImageKind() Kind {
	return Kind{
		Name:    "oci-image",
		Summary: "The manifest digest of a container image",
		Operand: "SOURCE",
		Example: "rvctl measure oci-image oci://registry.example/team/app:1.4",
		run:     measureOCIImage,
	}
}

func measureOCIImage(ctx context.Context, j *job) error {
	source := j.req.Path
	if !oci.IsReference(source) {
		return measureOCIManifest(ctx, j, j.resolve(strings.TrimPrefix(source, "file://")))
	}
	source = input.LayoutWithin(j.req.Dir, source)
	resolved, err := oci.Resolve(ctx, source)
	if err != nil {
		return err
	}
	algorithm, text, _ := strings.Cut(resolved, ":")
	digest, err := parseDigest(algorithm, text)
	if err != nil {
		return err
	}
	j.step("manifest", digest, "%s of the manifest or index at %s", algorithm, source)
	j.add("", algorithm, digest, nil)
	return nil
}

// measureOCIManifest hashes a manifest or index that was saved to a file.
func measureOCIManifest(ctx context.Context, j *job, path string) error {
	const sources = "give oci://REGISTRY/REPOSITORY:TAG, oci-layout://DIR:TAG or a manifest's file"
	if info, err := os.Stat(path); !j.isStdin(path) && (err != nil || info.IsDir()) {
		return fmt.Errorf("%s is no file; %s", path, sources)
	}
	data, err := j.readAll(ctx, path, input.MaxSize)
	if err != nil {
		return err
	}
	var head struct {
		SchemaVersion int `json:"schemaVersion"`
	}
	if input.JSON(data, &head) != nil || head.SchemaVersion != 2 {
		return fmt.Errorf("%s is no image manifest or index; %s", path, sources)
	}
	digest := sum(sha256.New, data)
	j.step("manifest", digest, "sha256 of %d bytes", len(data))
	j.add("", "sha256", digest, nil)
	return nil
}
