package server

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
	"github.com/rvctl/rvctl/store"
)

const (
	setList  = "POST /api/rvps/set_reference_value_list"
	register = "POST /api/rvps/register"
)

func TestLifeOfAValue(t *testing.T) {
	s := newSite(t)
	r := s.start().asAdmin()
	one, two := s.release("1.0", "proxy", "one"), s.release("2.0", "proxy", "two")

	r.curl(setList, list(listItem("proxy", "1.0", "add", "file", s.file(one))), 200)
	r.serves(`{"proxy":` + digests("one") + `}`)
	r.curl(setList, list(listItem("proxy", "2.0", "refresh", "file", "file://"+filepath.Join(s.dir, s.file(two)))), 200)
	r.curl("GET /api/rvps/query/proxy", "", 200, digests("two"))
	r.curl(setList, list(listItem("proxy", "1.0", "add", "file", s.file(one))), 400, `"reason":"rollback"`)

	r.curl(register, registration("bundle", testbundle.File(s.sign(testbundle.Revocation(two, "a flaw")))), 200)
	r.serves(`{"proxy":` + withdrawn + `}`)
	r.curl(register, registration("bundle", testbundle.File(two)), 400, `"reason":"revoked"`)

	r.curl("DELETE /api/rvps/delete/proxy", "", 200)
	r.curl("DELETE /api/rvps/delete/proxy", "", 200)
	r.curl("DELETE /api/rvps/delete/", "", 404, "give the name")
	r.curl("GET /api/rvps/query/proxy", "", 404, `"reason":"no-value"`)
	r.serves(`{}`)
	r.contains("the log", s.logged.String(), []string{`"msg":"deleted","name":"proxy"`, `"caller":"key sha256:`})
	if strings.Contains(s.logged.String(), "eyJ") {
		t.Error("the log has a token")
	}
}

func TestListIsVerifiedAndAllOrNothing(t *testing.T) {
	s := newSite(t)
	r := s.start().asAdmin()
	plain := testbundle.Release(manifest.Release{ID: "app", Version: "1.0"}, map[string]string{"proxy": "bad"})
	tampered := s.release("1.0", "proxy", "one")
	tampered.Payload = plain.Payload
	good := listItem("model", "1.0", "add", "file", s.file(s.release("1.0", "model", "one")))
	for reason, bundle := range map[string]*manifest.Bundle{
		"no-signature":     plain,
		"untrusted-signer": testbundle.NewKey().Sign(plain, s.log),
		"unknown-log":      s.key.Sign(plain, testbundle.NewLog("other.example")),
		"bad-signature":    tampered,
		"version-mismatch": s.release("0.9", "proxy", "one"),
	} {
		r.curl(setList, list(good, listItem("proxy", "1.0", "add", "file", s.file(bundle))), 400, `"reason":"`+reason+`"`, "item 2")
	}
	r.curl(setList, `{"rv_list":`, 400, "ends too early")
	r.serves(`{}`)
}

func TestPinnedPolicyOverridesTheServersOwn(t *testing.T) {
	s := newSite(t)
	s.Verify.InsecureAllowUnsigned = true
	r := s.start().asAdmin()
	pinned := testbundle.NewKey()
	check(t, s.withStore(func(st *store.Store) error {
		_, _, err := st.Pin(s.ctx, s.trusting(pinned), store.PinOptions{})
		return err
	}))
	r.curl(register, registration("bundle", testbundle.File(s.release("1.0", "proxy", "one"))), 400, `"reason":"untrusted-signer"`)
	r.curl(register, registration("sample", []byte(`{"a":["1"]}`)), 400, `"reason":"policy-pinned"`)
	s.key = pinned
	r.curl(register, registration("bundle", testbundle.File(s.release("1.0", "proxy", "one"))), 200)
	r.serves(`{"proxy":` + digests("one") + `}`)
}

func TestUnsignedRegistration(t *testing.T) {
	statement := `{"_type":"https://in-toto.io/Statement/v1","predicateType":"https://slsa.dev/provenance/v1",` +
		`"subject":[{"name":"app","digest":{"sha256":"` + testbundle.Digest("app") + `"}}]}`
	slsa := func(document string) string {
		return registration("slsa", []byte(`{"artifact_type":"binary","slsa_provenance":[`+quote(document)+`],"artifacts_download_url":[]}`))
	}
	s := newSite(t)
	closed := s.start().asAdmin()
	closed.curl(register, registration("sample", []byte(`{"a":["1"]}`)), 400, `"reason":"no-signature"`, "--insecure-allow-unsigned")
	closed.curl(register, slsa(statement), 400, `"reason":"no-signature"`)
	closed.curl(register, registration("corim", []byte("x")), 400, "unknown message type")
	closed.serves(`{}`)
	closed.curl(register, slsa(string(testbundle.File(s.sign(&manifest.Bundle{PayloadType: manifest.StatementType, Payload: []byte(statement)})))), 200)
	closed.serves(`{"app":` + digests("app") + `}`)

	for version, want := range map[trustee.Version][]string{trustee.Newest: {"2", "3"}, trustee.Anolis: {"1", "2", "3"}} {
		s := newSite(t)
		s.Verify.InsecureAllowUnsigned, s.Trustee = true, version
		r := s.start().asAdmin()
		r.grpcurl(rvpsAPI+"RegisterReferenceValue", registration("sample", []byte(`{"payload":["1"]}`)), "OK")
		r.grpcurl(rvpsAPI+"RegisterReferenceValue", registration("sample", []byte(`{"payload":["2"]}`)), "OK")
		r.curl(register, registration("sample", []byte(`{"payload":["3"]}`)), 200)
		r.curl(register, slsa(statement), 200)
		var got []string
		check(t, json.Unmarshal([]byte(r.curl("GET /api/rvps/query/payload", "", 200)), &got))
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Errorf("%v: got %v, want %v", version, got, want)
		}
		check(t, s.withStore(func(st *store.Store) error {
			for _, record := range must(st.List(s.ctx, store.Query{})) {
				if record.Evidence.Insecure == "" {
					t.Errorf("%s is not marked insecure", record.Name)
				}
			}
			return nil
		}))
	}
}

func TestUnsignedValuesCannotUndoARevocation(t *testing.T) {
	s := newSite(t)
	s.Verify.InsecureAllowUnsigned = true
	release := s.release("1.0", "proxy", "one")
	s.imports(release)
	r := s.start().asAdmin()
	s.imports(s.sign(testbundle.Revocation(release, "a flaw")))

	sample := registration("sample", []byte(`{"proxy":`+digests("one")+`}`))
	repackaged := testbundle.Release(manifest.Release{ID: "other", Version: "1.0"}, map[string]string{"proxy": "one"})
	r.curl(register, sample, 400, `"reason":"revoked"`)
	r.grpcurl(rvpsAPI+"RegisterReferenceValue", sample, "Aborted", "revoked: ")
	r.curl(setList, list(listItem("proxy", "1.0", "add", "file", s.file(repackaged))), 400, `"reason":"revoked"`)
	r.server.follower.CatchUp(r.ctx) // reads may lag another process by a second
	r.serves(`{"proxy":` + withdrawn + `}`)

	r.curl(register, registration("sample", []byte(`{"proxy":`+digests("two")+`}`)), 200)
	r.curl(register, registration("bundle", testbundle.File(s.sign(repackaged))), 200) // a publisher may vouch for it again
	r.curl(register, sample, 200)
}

func TestAnEmptyStoreIsPointedOut(t *testing.T) {
	s := newSite(t)
	s.start().contains("the log", s.logged.String(), []string{"the store has never held a value"})
}

func TestNamesInPathsAreTakenLiterally(t *testing.T) {
	s := newSite(t)
	s.imports(s.release("1.0", "rvps:///a/b:1", "x", "rvps:/a/b:1", "kept", "a/../b", "x", "b", "kept", `50% "ü"?`, "x"))
	r := s.start().asAdmin()
	for _, name := range []string{"rvps:///a/b:1", "a/../b", "50%25%20%22%C3%BC%22%3F"} {
		r.curl("GET /api/rvps/query/"+name, "", 200, digests("x"))
		r.curl("DELETE /api/rvps/delete/"+name, "", 200)
	}
	r.curl("GET /api/rvps/query/rvps%3A%2Fa%2Fb%3A1", "", 200, digests("kept"))
	r.serves(`{"b":` + digests("kept") + `,"rvps:/a/b:1":` + digests("kept") + `}`)
}

func push(t *testing.T, ref string, b *manifest.Bundle) string {
	t.Helper()
	_, err := oci.Push(t.Context(), ref, oci.Document{ArtifactType: "application/json", MediaType: "application/json", Data: testbundle.File(b)})
	check(t, err)
	return ref
}

func TestFilesComeOnlyFromTheImportFolder(t *testing.T) {
	s, outside := newSite(t), t.TempDir()
	bundle := s.release("1.0", "proxy", "one")
	check(t, os.WriteFile(outside+"/b.json", testbundle.File(bundle), 0o600), os.WriteFile(s.dir+"/a b.json", testbundle.File(bundle), 0o600),
		os.Symlink(outside, s.dir+"/link"))
	r := s.start().asAdmin()
	from := func(protocol, uri string) string { return list(listItem("proxy", "1.0", "add", protocol, uri)) }

	up := "../" + filepath.Base(outside)
	for _, uri := range []string{outside + "/b.json", "file://" + outside + "/b.json", up + "/b.json", "link/b.json", "file://" + s.dir + "/%2E%2E" + up[2:] + "/b.json"} {
		r.curl(setList, from("file", uri), 403, `"reason":"file-not-allowed"`)
	}
	for _, uri := range []string{push(t, "oci-layout://"+outside+"/layout:1", bundle), "oci-layout://link/layout:1", "oci-layout://" + up + "/layout:1"} {
		r.curl(setList, from("oci", uri), 403, `"reason":"file-not-allowed"`)
	}
	r.curl(setList, from("file", "absent.json"), 400, "no such file")
	r.serves(`{}`)
	r.curl(setList, from("file", "file://"+s.dir+"/a%20b.json"), 200)
	r.curl(setList, from("oci", push(t, "oci-layout://"+s.dir+"/layout:1", bundle)), 200)

	s.Sources = allowlist.Limits{}
	s.start().asAdmin().curl(setList, from("file", s.dir+"/a b.json"), 403, "--import-dir")
}

func TestOnlyListedHostsAreContacted(t *testing.T) {
	t.Setenv("DOCKER_CONFIG", t.TempDir())
	var hits atomic.Int32
	unlisted := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { hits.Add(1) }))
	defer unlisted.Close()
	redirector := httptest.NewServer(http.RedirectHandler(unlisted.URL, http.StatusTemporaryRedirect))
	defer redirector.Close()
	registry := testserver.Registry(t)
	s := newSite(t)
	s.Sources = must(allowlist.New([]string{registry.Host, redirector.URL}, ""))
	r := s.start().asAdmin()

	for _, server := range []*httptest.Server{unlisted, redirector} {
		r.curl(setList, list(listItem("proxy", "1.0", "add", "oci", server.Listener.Addr().String()+"/app:1")), 403, `"reason":"host-not-allowed"`)
		r.curl(setList, list(fmt.Sprintf(`{"id":"a","version":"1","type":"b","operation_type":"add",`+
			`"provenance_info":{"type":"slsa-intoto-statements","rekor_url":%q}}`, server.URL)), 403, `"reason":"host-not-allowed"`)
	}
	if hits.Load() != 0 {
		t.Errorf("the unlisted server got %d requests", hits.Load())
	}
	r.curl(setList, list(listItem("proxy", "1.0", "add", "oci", push(t, "oci://"+registry.Host+"/app:1", s.release("1.0", "proxy", "one")))), 200)
	r.serves(`{"proxy":` + digests("one") + `}`)
}
