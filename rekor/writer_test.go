package rekor_test

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/rekor"
)

func TestStaticLogIsCalledReadOnly(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "log")
	testkit.Check(t, testkit.Must(rekor.OpenEmbedded(dir, dir+".key")).Prepare(t.Context()))
	server := httptest.NewServer(http.FileServer(http.Dir(dir)))
	defer server.Close()
	s := rekor.Submission{PayloadType: "t", Payload: []byte("{}"), Signature: []byte{1}, Key: testkit.NewP256().Public()}
	page := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "<!DOCTYPE HTML>\n<html>", http.StatusNotFound)
	}))
	defer page.Close()
	for version := range 3 {
		for url, want := range map[string]string{server.URL: "is read-only", page.URL: "answered 404"} {
			writer := testkit.Must(rekor.NewWriter(t.Context(), rekor.Server{URL: url, Version: version}))
			if _, err := writer.Append(t.Context(), s); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "<") {
				t.Errorf("version %d at %q: got %v, want an error with %q", version, url, err, want)
			}
		}
	}
}
