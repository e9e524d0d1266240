package allowlist_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/web"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/oci"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func confined(t *testing.T, dir string, hosts ...string) context.Context {
	t.Helper()
	limits, err := allowlist.New(hosts, dir)
	must(t, err)
	return allowlist.With(t.Context(), limits)
}

// These names are only compared. Nothing looks them up.
func TestHostsMatchExactly(t *testing.T) {
	ctx := confined(t, "", "Registry.example", "log.example:3000", "http://plain.example/", "[::1]:5000", "k.example")
	for target, allowed := range map[string]bool{
		"https://registry.example/v2/":           true,
		"https://REGISTRY.example:443":           true,
		"http://log.example:3000/api":            true,
		"http://plain.example":                   true,
		"http://[::1]:5000":                      true,
		"http://registry.example":                false,
		"https://registry.example:444":           false,
		"https://log.example":                    false,
		"https://sub.registry.example":           false,
		"https://registry.example.other.example": false,
		"https://registry.example@other.example": false,
		"https://\u212a.example":                 false,
		"ftp://registry.example:443":             false,
	} {
		u, err := url.Parse(target)
		must(t, err, allowlist.CheckURL(t.Context(), u))
		if err := allowlist.CheckURL(ctx, u); (err == nil) != allowed || !allowed && fault.Reason(err) != allowlist.HostNotAllowed {
			t.Errorf("%s: got %v, want allowed = %v", target, err, allowed)
		}
	}
}

func TestOnlyHostsCanBeListed(t *testing.T) {
	for _, host := range []string{"", "*.example", "a.example,b.example", "a.example/repo", "user@a.example", "a.example:70000", "oci://a.example"} {
		if _, err := allowlist.New([]string{host}, ""); err == nil || !strings.Contains(err.Error(), "is not one host") {
			t.Errorf("%q: got %v", host, err)
		}
	}
}

func TestUnlistedServerIsNeverContacted(t *testing.T) {
	t.Setenv("DOCKER_CONFIG", t.TempDir())
	var hits atomic.Int32
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		hits.Add(1)
		http.NotFound(w, r)
	}))
	defer other.Close()
	listed := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "realm") {
			w.Header().Set("WWW-Authenticate", fmt.Sprintf(`Bearer realm="%s/token",service="test"`, other.URL))
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		http.Redirect(w, r, other.URL+r.URL.Path, http.StatusTemporaryRedirect)
	}))
	defer listed.Close()

	pull := func(server *httptest.Server, repository string) func(context.Context) error {
		return func(ctx context.Context) error {
			_, err := oci.Pull(ctx, "oci://"+server.Listener.Addr().String()+"/"+repository+":1")
			return err
		}
	}
	post := func(server *httptest.Server) func(context.Context) error {
		return func(ctx context.Context) error {
			_, err := web.Post(ctx, server.URL+"/api", []byte("{}"))
			return err
		}
	}
	for name, call := range map[string]func(context.Context) error{
		"registry":            pull(other, "direct"),
		"registry's redirect": pull(listed, "redirect"),
		"token realm":         pull(listed, "realm"),
		"log":                 post(other),
		"log's redirect":      post(listed),
	} {
		hits.Store(0)
		if err := call(confined(t, "", listed.URL)); fault.Reason(err) != allowlist.HostNotAllowed || hits.Load() != 0 {
			t.Errorf("%s: got %v and %d requests to the unlisted server", name, err, hits.Load())
		}
		if err := call(confined(t, "", listed.URL, other.URL)); fault.Reason(err) != "" || hits.Load() == 0 {
			t.Errorf("%s, once listed: got %v and %d requests", name, err, hits.Load())
		}
	}
}

func TestFilesStayInTheFolder(t *testing.T) {
	top := t.TempDir()
	dir, secret := filepath.Join(top, "in"), filepath.Join(top, "in-other", "secret")
	must(t, os.Mkdir(dir, 0o700), os.Mkdir(filepath.Dir(secret), 0o700),
		os.WriteFile(secret, nil, 0o600), os.WriteFile(dir+"/file", nil, 0o600),
		os.Symlink("file", dir+"/inner"), os.Symlink(secret, dir+"/absolute"), os.Symlink("../in-other", dir+"/up"),
		os.Symlink("in", top+"/alias"), syscall.Mkfifo(dir+"/pipe", 0o600))
	ctx := confined(t, top+"/alias")

	for _, path := range []string{"file", "inner", top + "/alias/file"} {
		f, _, err := allowlist.Open(ctx, path)
		must(t, err, f.Close())
	}
	for _, path := range []string{secret, "../in-other/secret", dir + "/../in-other/secret", "absolute", "up/secret", "up/absent", top + "/absent"} {
		if _, _, err := allowlist.Open(ctx, path); fault.Reason(err) != allowlist.FileNotAllowed {
			t.Errorf("%s: got %v", path, err)
		}
	}
	if _, _, err := allowlist.Open(ctx, "absent"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("an absent file: got %v", err)
	}
	if _, _, err := allowlist.Open(ctx, "pipe"); err == nil || !strings.Contains(err.Error(), "not a regular file") {
		t.Errorf("a named pipe: got %v", err)
	}
	if _, _, err := allowlist.Open(confined(t, ""), dir+"/file"); fault.Reason(err) != allowlist.FileNotAllowed {
		t.Errorf("with no folder: got %v", err)
	}
}

func TestLayoutsStayInTheFolder(t *testing.T) {
	dir, outside := t.TempDir(), t.TempDir()
	for _, layout := range []string{dir + "/good", dir + "/blobs-linked", outside} {
		_, err := oci.Push(t.Context(), "oci-layout://"+layout+":1", oci.Document{ArtifactType: "a/b", MediaType: "a/b", Data: []byte("data")})
		must(t, err)
	}
	must(t, os.Symlink(outside, dir+"/linked"), os.RemoveAll(dir+"/blobs-linked/blobs"), os.Symlink(outside+"/blobs", dir+"/blobs-linked/blobs"))
	ctx := confined(t, dir)

	if document, err := oci.Pull(ctx, "oci-layout://good:1"); err != nil || string(document.Data) != "data" {
		t.Errorf("got %q, %v", document.Data, err)
	}
	for _, layout := range []string{outside, dir + "/linked", dir + "/blobs-linked", dir + "/../" + filepath.Base(outside)} {
		_, err := oci.Pull(t.Context(), "oci-layout://"+layout+":1") // which leaves its index in the cache
		must(t, err)
		if _, err := oci.Pull(ctx, "oci-layout://"+layout+":1"); fault.Reason(err) != allowlist.FileNotAllowed {
			t.Errorf("%s: got %v", layout, err)
		}
	}
}
