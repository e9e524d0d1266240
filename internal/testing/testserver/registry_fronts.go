package testserver

import (
	"bytes"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// knownToGitLab has the general types among those in docs/supported-media-types.md of GitLab's registry.
var knownToGitLab = []string{
	"application/json", "application/octet-stream", "application/vnd.dsse.envelope.v1+json", "application/vnd.in-toto+json",
	"application/vnd.oci.empty.v1+json", "application/vnd.oci.image.config.v1+json", "application/vnd.oci.image.layer.v1.tar",
	"application/vnd.unknown.config.v1+json",
}

func (r *OCIRegistry) proxy() http.Handler {
	return httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: r.Host})
}

// LikeGitLab returns the HOST:PORT of a proxy for the registry that, as GitLab's
// registry does, refuses a manifest with a media type that is not in its table.
func (r *OCIRegistry) LikeGitLab(t testing.TB) string {
	registry := r.proxy()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if request.Method == http.MethodPut && strings.Contains(request.URL.Path, "/manifests/") {
			body, _ := io.ReadAll(request.Body) // the registry refuses what is cut short
			request.Body = io.NopCloser(bytes.NewReader(body))
			if unknown := unknownToGitLab(body); unknown != "" {
				w.Header().Set("Content-Type", "application/json")
				w.WriteHeader(http.StatusBadRequest)
				fmt.Fprintf(w, `{"errors":[{"code":"MANIFEST_INVALID","message":"manifest invalid","detail":%q}]}`, "unknown media type: "+unknown)
				return
			}
		}
		registry.ServeHTTP(w, request)
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func unknownToGitLab(manifest []byte) string {
	var m ocispec.Manifest
	_ = json.Unmarshal(manifest, &m) // the registry refuses what is malformed
	types := []string{m.ArtifactType, m.Config.MediaType}
	for _, layer := range m.Layers {
		types = append(types, layer.MediaType)
	}
	for _, mediaType := range types {
		if mediaType != "" && !slices.Contains(knownToGitLab, mediaType) {
			return mediaType
		}
	}
	return ""
}

// BehindTLS returns the HOST:PORT of a TLS proxy for the registry, and the file for SSL_CERT_FILE.
func (r *OCIRegistry) BehindTLS(t testing.TB) (host, caFile string) {
	registry := r.proxy()
	return TLS(t, http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		request.Header.Set("X-Forwarded-Proto", "https")
		registry.ServeHTTP(w, request)
	}))
}

// TLS serves a handler with a certificate that no machine trusts. It returns HOST:PORT, and the file for SSL_CERT_FILE.
func TLS(t testing.TB, handler http.Handler) (host, caFile string) {
	server := httptest.NewUnstartedServer(handler)
	server.EnableHTTP2 = true
	server.Config.ErrorLog = log.New(io.Discard, "", 0) // of the handshakes that are meant to fail
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), writeFile(t, "ca.pem", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
}
