package main

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/testing/testbundle"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/oci"
)

// listOf completes items, each given as the members in which it differs.
func listOf(items ...map[string]any) string {
	for _, item := range items {
		for name, value := range map[string]any{
			"type": "binary", "version": "1.0", "operation_type": "add",
			"provenance_info": map[string]any{"type": "rv-release-manifest", "rekor_url": "http://127.0.0.1:1"},
		} {
			if item[name] == nil {
				item[name] = value
			}
		}
	}
	list, _ := json.Marshal(map[string]any{"rv_list": items})
	return string(list)
}

func from(protocol, uri string) map[string]string {
	return map[string]string{"protocol": protocol, "uri": uri}
}

// holds fails unless a policy sees exactly the digests of these contents under name.
func (u user) holds(name string, contents ...string) {
	u.t.Helper()
	var got, want []string
	if err := json.Unmarshal([]byte(u.succeeds("values", "get", name, "--json")), &got); err != nil {
		u.t.Fatal(err)
	}
	for _, content := range contents {
		want = append(want, testbundle.Digest(content))
	}
	if !slices.Equal(got, want) {
		u.t.Errorf("%s is %q, want the digests of %q", name, got, contents)
	}
}

func (u user) trusts(key testbundle.Key, root string) {
	u.write("home/trust.yaml", fmt.Sprintf(`{trustedRoots: [%q], publishers: [{name: p, keys: [%q]}]}`, root, key.PublicPEM()))
}

func TestListFromRegistryAndFile(t *testing.T) {
	t.Parallel()
	key, log, u := testbundle.NewKey(), testbundle.NewLog("log.test"), newUser(t)
	u.trusts(key, log.Root())
	release := func(version string) []byte {
		contents := map[string]string{"proxy": "proxy " + version, "model": "model " + version}
		return testbundle.File(key.Sign(testbundle.Release(manifest.Release{ID: "app", Version: version}, contents), log))
	}
	registry := testserver.Registry(t)
	orFatal(oci.Push(t.Context(), "oci://"+registry.Host+"/rv:1.0", oci.Document{
		ArtifactType: "application/vnd.trustee.rv.release.bundle", MediaType: "application/vnd.trustee.rv.release.bundle+json", Data: release("1.0"),
	}))(t)
	u.write("lists/2.0 é.json", string(release("2.0")))

	var blobs, rekorCalls atomic.Int32
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: registry.Host})
	counting := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "/blobs/") {
			blobs.Add(1)
		}
		proxy.ServeHTTP(w, r)
	}))
	defer counting.Close()
	rekorServer := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { rekorCalls.Add(1) }))
	defer rekorServer.Close()
	first := from("oci", strings.Replace(counting.URL, "http", "oci", 1)+"/rv:1.0")
	second := from("file", "2.0 é.json")
	run := []string{"set-reference-value-list", "--rv-list", "lists/list.json"}

	u.write("lists/list.json", listOf(
		map[string]any{"id": "proxy", "provenance_source": first},
		map[string]any{"id": "model", "provenance_source": first, "rv_name": " weights "},
		map[string]any{"id": "proxy", "provenance_source": second, "version": "2.0", "operation_type": "ADD",
			"provenance_info": map[string]any{"type": "rv-release-manifest", "rekor_url": rekorServer.URL}},
	))
	u.succeeds(run...)
	u.holds("proxy", "proxy 1.0", "proxy 2.0")
	u.holds("weights", "model 1.0")
	u.refuses("no-value", "values", "get", "model")
	if blobs.Load() != 1 || rekorCalls.Load() != 0 {
		t.Errorf("the bundle was fetched %d times and Rekor called %d times, want 1 and 0", blobs.Load(), rekorCalls.Load())
	}

	refresh := map[string]any{"id": "proxy", "provenance_source": second, "version": "2.0", "operation_type": "refresh"}
	for reason, bad := range map[string]map[string]any{
		"version-mismatch": {"id": "model", "provenance_source": second, "version": "2"},
		"not-in-release":   {"id": "absent", "provenance_source": first},
	} {
		u.write("lists/list.json", listOf(refresh, bad))
		u.refuses(reason, run...)
		u.holds("proxy", "proxy 1.0", "proxy 2.0")
	}
	for text, bad := range map[string]map[string]any{
		`item 2 "a": a release manifest needs a provenance_source`: {"id": "a"},
		`did you mean "refresh"`:                                   {"id": "a", "provenance_source": second, "operation_type": "refesh"},
		"does not fit the protocol":                                {"id": "a", "provenance_source": from("file", first["uri"])},
		"rv_name is empty":                                         {"id": "a", "provenance_source": second, "rv_name": " "},
		"absent.json: no such file":                                {"id": "a", "provenance_source": from("file", "absent.json")},
	} {
		u.write("lists/list.json", listOf(refresh, bad))
		u.rejects(text, run...)
	}
	u.write("lists/list.json", `{"rv_list":[`+strings.Repeat("{},", 50_000)+`{}]}`)
	u.rejects("limit of 50000 items", run...)

	u.write("lists/list.json", listOf(refresh))
	u.succeeds(run...)
	u.holds("proxy", "proxy 2.0")
	u.holds("weights", "model 1.0")
}

// logInToto makes the intoto entry that Trustee's older tool made, whose payload the server keeps.
func logInToto(t *testing.T, rekorURL string, key testbundle.Key, statement []byte) {
	t.Helper()
	b64 := base64.StdEncoding.EncodeToString
	twice := func(data []byte) string { return b64([]byte(b64(data))) }
	signature := key.Sign(&manifest.Bundle{PayloadType: manifest.StatementType, Payload: statement}).Signatures[0].Bytes
	request := fmt.Appendf(nil, `{"kind":"intoto","apiVersion":"0.0.2","spec":{"content":{"hash":{"algorithm":"sha256","value":%q},`+
		`"envelope":{"payloadType":%q,"payload":%q,"signatures":[{"sig":%q,"publicKey":%q}]}}}}`,
		testbundle.Digest(string(signature)), manifest.StatementType, twice(statement), twice(signature), b64([]byte(key.PublicPEM())))
	reply, err := http.Post(rekorURL+"/api/v1/log/entries", "application/json", bytes.NewReader(request))
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusCreated {
		t.Fatalf("Rekor answered %s", reply.Status)
	}
	time.Sleep(300 * time.Millisecond) // the server indexes and stores the payload after it has answered
}

func testSLSAThroughTheIndex(t *testing.T, log *testserver.LogV1) {
	key, stranger, u := testbundle.NewKey(), testbundle.NewKey(), newUser(t)
	u.trusts(key, log.TrustedRoot)
	info := map[string]any{"type": "slsa-intoto-statements", "rekor_url": log.URL}
	u.write("list.json", listOf(map[string]any{"id": "legacy", "provenance_info": info}))
	run := []string{"set-reference-value-list", "--rv-list", "list.json"}

	u.refuses("not-found", run...)
	logInToto(t, log.URL, stranger, slsaStatement("legacy", "1.0", "evil"))
	u.refuses("untrusted-signer", run...)
	logInToto(t, log.URL, key, slsaStatement("legacy", "1.0", "good"))
	logInToto(t, log.URL, key, append(slsaStatement("legacy", "1.0", "good"), ' '))
	u.exits(0, "skipped 1 of the hits", run...)
	u.holds("measurement.binary.legacy", "good")

	u.succeeds("set-reference-value", "--provenance-type", "slsa", "--artifact-type", "binary", "--artifact-name", "legacy1.0", "--rekor-url", log.URL)
	u.holds("legacy", "good")
	u.refuses("no-value", "values", "get", "artifact-index-hash")
	u.succeeds("values", "recheck")
}

func TestStatementsAndArraysInLists(t *testing.T) {
	t.Parallel()
	key, log, u := testbundle.NewKey(), testbundle.NewLog("log.test"), newUser(t)
	u.trusts(key, log.Root())
	run := []string{"set-reference-value-list", "--rv-list", "list.json"}

	// Each subject is a release with an order of its own, so only a list can import one of several.
	twoSubjects := bytes.Replace(slsaStatement("app", "1.0", "app"), []byte("artifact-index-hash"), []byte("lib"), 1)
	u.write("two.json", string(testbundle.File(key.Sign(&manifest.Bundle{PayloadType: "application/vnd.in-toto.provenance+json", Payload: twoSubjects}, log))))
	if report := u.succeeds("verify", "two.json"); strings.Contains(report, "names") {
		t.Errorf("the report claims a check of names that no one has given:\n%s", report)
	}
	u.rejects("several subjects", "import", "two.json")
	u.write("list.json", listOf(map[string]any{
		"id": "app", "provenance_source": from("file", "two.json"), "provenance_info": map[string]any{"type": "slsa-intoto-statements"},
	}))
	u.succeeds(run...)
	u.holds("measurement.binary.app", "app")

	release := testbundle.Release(manifest.Release{ID: "app2", Version: "1.0"}, map[string]string{"proxy": "p"})
	u.write("array.json", fmt.Sprintf("[%s,%s]", testbundle.File(key.Sign(release, log)), testbundle.File(key.Sign(testbundle.Revocation(release, "why"), log))))
	u.write("list.json", listOf(map[string]any{"id": "proxy", "provenance_source": from("file", "array.json")}))
	u.succeeds(run...)
	u.exits(1, "its last one is revoked", "values", "get", "proxy")
}

func TestWhatOnlyAListCouldTakeBlocksNoPack(t *testing.T) {
	t.Parallel()
	key, log, u := testbundle.NewKey(), testbundle.NewLog("log.test"), newUser(t)
	u.write("root.json", log.Root())
	u.write("key.pub", key.PublicPEM())
	u.write("home/trust.yaml", "trustedRoots: [../root.json]\npublishers: [{keys: [../key.pub], names: [a, whole, 'measurement.*']}]")
	twoSubjects := bytes.Replace(slsaStatement("app", "1.0", "app"), []byte("artifact-index-hash"), []byte("lib"), 1)
	for name, b := range map[string]*manifest.Bundle{
		"statement": {PayloadType: "application/vnd.in-toto.provenance+json", Payload: twoSubjects},
		"part":      testbundle.Release(manifest.Release{ID: "part", Version: "1.0"}, map[string]string{"a": "a", "forbidden": "f"}),
		"whole":     testbundle.Release(manifest.Release{ID: "whole", Version: "1.0"}, map[string]string{"whole": "w"}),
	} {
		u.write(name, string(testbundle.File(key.Sign(b, log))))
	}
	u.write("list.json", listOf(
		map[string]any{"id": "app", "provenance_source": from("file", "statement"), "provenance_info": map[string]any{"type": "slsa-intoto-statements"}},
		map[string]any{"id": "a", "rv_name": "a", "provenance_source": from("file", "part")},
	))
	u.succeeds("set-reference-value-list", "--rv-list", "list.json")
	u.succeeds("import", "whole")
	u.exits(0, "left out", "audit", "pack", "--out", "pack.json")
	if out := u.succeeds("import", "pack.json", "--store", "inside.db"); strings.Count(out, "\nadded") != 1 || !strings.Contains(out, testbundle.Digest("w")) {
		t.Errorf("the pack brings:\n%s", out)
	}
}
