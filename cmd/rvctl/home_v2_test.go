package main_test

import (
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// Only a server reads these parts of the fixture. The script home_v2 opens the rest.
func TestServeFromTheSecondReleasesHome(t *testing.T) {
	t.Parallel()
	site := newRunner(t)
	testkit.Check(t, os.CopyFS(site.path("home"), os.DirFS(filepath.Join(testkit.Root(), "testdata", "home-v2", "site"))))
	var addresses struct{ REST string }
	stdout := site.start("serve", "--json", "--listen", "127.0.0.1:0", "--grpc-listen", "off", "--issue-certs", "home/certs.yaml")
	testkit.Check(t, json.NewDecoder(stdout).Decode(&addresses))

	for path, want := range map[string]string{
		"/policy/kept":      "default allow := false",
		"/kbs/v0/pki/trust": strings.Split(string(site.read("home/ca.pem")), "\n")[1],
		"/jwks":             "ojW1yUf00efb444ickrYS4mJoXkEGL12R2AP93Iqp5s", // ear.key's x, from openssl pkey -pubout
	} {
		if status, body := httpGet("http://"+addresses.REST+path, "*/*"); status != http.StatusOK || !strings.Contains(string(body), want) {
			t.Errorf("%s: got %d %s, want %q", path, status, body, want)
		}
	}
}
