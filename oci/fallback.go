package oci

import (
	"errors"
	"net/http"
	"slices"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/registry/remote/errcode"
)

// Some registries, GitLab's among them, take only the media types in a table of their own.
// They get a fallback manifest, which has two types from that table, and the real ones in annotations.
const (
	fallbackConfigType = "application/vnd.unknown.config.v1+json"
	fallbackLayerType  = "application/octet-stream"

	artifactTypeAnnotation = "io.github.rvctl.artifact-type"
	mediaTypeAnnotation    = "io.github.rvctl.media-type"
)

// hideTypes makes the fallback of a manifest with one layer.
func hideTypes(m ocispec.Manifest) ocispec.Manifest {
	layer := m.Layers[0]
	m.Annotations = map[string]string{artifactTypeAnnotation: m.ArtifactType, mediaTypeAnnotation: layer.MediaType}
	m.ArtifactType, m.Config.MediaType, layer.MediaType = "", fallbackConfigType, fallbackLayerType
	m.Layers = []ocispec.Descriptor{layer}
	return m
}

// restoreTypes gives a fallback manifest its real types, and leaves any other as it is.
func restoreTypes(m *ocispec.Manifest) {
	artifactType, mediaType := m.Annotations[artifactTypeAnnotation], m.Annotations[mediaTypeAnnotation]
	if m.ArtifactType == fallbackConfigType && len(m.Layers) == 1 && artifactType != "" && mediaType != "" {
		m.ArtifactType, m.Layers[0].MediaType = artifactType, mediaType
	}
}

// mayRefuseTypes reports whether a registry refused a manifest for what it holds. The
// wording differs between registries, so only the status and the code count.
func mayRefuseTypes(err error) bool {
	reply, ok := errors.AsType[*errcode.ErrorResponse](err)
	if !ok {
		return false
	}
	invalid := slices.ContainsFunc(reply.Errors, func(e errcode.Error) bool { return e.Code == errcode.ErrorCodeManifestInvalid })
	return reply.StatusCode == http.StatusUnsupportedMediaType || reply.StatusCode == http.StatusBadRequest && invalid
}
