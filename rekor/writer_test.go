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
	for version := range 3 {
		for path, want := range map[string]string{"": "is read-only", "/nothing": "answered 404"} {
			writer := testkit.Must(rekor.NewWriter(t.Context(), rekor.Server{URL: server.URL + path, Version: version}))
			if _, err := writer.Append(t.Context(), s); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("version %d at %q: got %v, want an error with %q", version, path, err, want)
			}
		}
	}
}
