package tufroot

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/web"
)

func TestAMirrorIsBoundedAndForgesNoLine(t *testing.T) {
	for want, handler := range map[string]http.HandlerFunc{
		"headers exceeded 262144 bytes": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Padding", strings.Repeat("a", web.MaxHeaderSize))
		},
		"longer than 512000 bytes": func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(make([]byte, maxRootSize+1))
		},
		`a\nverified`: func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, `{"signed": {"_type": "a\nverified"}}`)
		},
	} {
		server := httptest.NewServer(handler)
		_, err := Fetch(t.Context(), Repository{Location: server.URL, StateDir: t.TempDir()})
		server.Close()
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheFirstRootIsBounded(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "root.json")
	must(t, os.WriteFile(file, []byte(strings.Repeat(" ", maxRootSize+1)), 0o600))
	_, err := Fetch(t.Context(), Repository{Location: dir, RootFile: file, StateDir: dir})
	if err == nil || !strings.Contains(err.Error(), "limit of 512000 bytes") {
		t.Errorf("got %v", err)
	}
}
