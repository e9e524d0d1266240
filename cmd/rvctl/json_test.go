package main

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sigstore/sigstore-go/pkg/sign"

	"github.com/rvctl/rvctl/internal/testing/rvpstest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// Each command's --json is one JSON value, whose members and their types are promised.
func TestJSONKeepsItsPromise(t *testing.T) {
	t.Parallel()
	u, admin := pusher(t)
	if err := os.CopyFS(u.dir, os.DirFS(filepath.Join(testkit.Root(), "examples"))); err != nil {
		t.Fatal(err)
	}
	sigstore, tuf := testserver.Sigstore(t), testserver.TUF(t)
	tuf.Publish(t, time.Now().AddDate(0, 0, 1), map[string][]byte{"trusted_root.json": orFatal(os.ReadFile(sigstore.TrustedRoot))(t)})
	foreign, key := sigstore.SignWithNewKey(t, &sign.PlainData{Data: []byte("{}")})
	u.write("foreign.json", string(foreign))
	u.write("foreign.pub", string(key))
	u.write("number.json", `[{"name": "number", "expiration": "2999-01-01T00:00:00Z", "value": [1]}]`)
	u.write("empty.json", "{}")
	u.write("sample.json", `{"svn": "1", "report_data": "bm9uY2U="}`)
	u.write("values.json", `{"launch_digest": ["abcde"], "svn": ["1"]}`)
	u.write("list.json", `{"rv_list": [{"id": "proxy", "version": "1.4.0", "type": "binary", "operation_type": "refresh",
		"provenance_info": {"type": "rv-release-manifest"}, "provenance_source": {"protocol": "oci", "uri": "oci-layout://registry:1"}}]}`)
	u.write("owned.yaml", "trustedRoots: [trust/trusted_root.json]\npublishers: [{name: us, keys: [trust/signer.pub]}]\nowners: [trust/signer.pub]\n")
	gateway := rvpstest.Serve(t, (&rvpstest.Provider{Family: rvpstest.AnolisOld, Values: map[string]string{}}).HTTP(admin))

	const one, two = "one/release-manifest.trustee-bundle.json", "two/release-manifest.trustee-bundle.json"
	members := map[string]bool{}
	for _, run := range []struct {
		command, arguments string
		status             int
	}{
		{"version", "", 0},
		{"init", "--tee sample --insecure-allow-sample --evidence sample.json --out new.yaml", 0},
		{"key generate", "new", 0},
		{"measure", "snp --ovmf artifacts/OVMF.fd --vcpus 2,4 --vcpu-type EPYC-Milan --explain", 0},
		{"release", "-f rv-release.yaml --out two --provenance-store-uri oci-layout://registry:1 --expires 2999-01-01", 0},
		{"trust export", "trust", 0},
		{"trust add", "new oci-layout://repository --key new.pub --trusted-root trust/trusted_root.json --trust added.yaml", 0},
		{"verify", two + " --artifact proxy=artifacts/proxy", 0},
		{"diff", one + " " + two, 0},
		{"set-reference-value-list", "--rv-list list.json", 0},
		{"import", two, 0},
		{"values list", "", 0},
		{"values history", "", 0},
		{"values export", "--format localjson --out exported.json", 0},
		{"values copy", "--to copy.db", 0},
		{"audit release", two, 0},
		{"audit store", "", 0},
		{"audit log", "", 0},
		{"audit signer", "--known two --from 1 --rescan", 0},
		{"audit signer", "--known two --rescan", 1},
		{"audit pack", "--out pack.json", 0},
		{"import", "--from localjson --insecure-allow-unsigned number.json", 0}, // which that gateway cannot hold
		{"values push", "--admin-key admin.key --gateway " + gateway, 1},
		{"appraise", "--tee sample --insecure-allow-sample --evidence sample.json --runtime-raw nonce --insecure-values values.json --explain", 0},
		{"revoke", one + " --reason leaked --out revoked --import", 0},
		{"verify", "revoked/revocation.bundle.json", 0},
		{"import", one, 1},
		{"revoke", one + " --reason leaked --out revoked --push oci-layout://repository", 0},
		{"release", "-f rv-release.yaml --out two --expires 2999-01-01 --push oci-layout://repository --supersede", 0},
		{"index", "--push oci-layout://repository", 0},
		{"sync", "oci-layout://repository --store synced.db --only inference --only other", 0},
		{"sync", "oci-layout://repository --key foreign.pub --dry-run", 1},
		{"import", "pack.json --store synced.db", 0},
		{"status", "--store synced.db", 1},
		{"sync", "--forget oci-layout://repository --store synced.db", 0},
		{"values recheck", "--key foreign.pub", 1},
		{"values delete", "uki", 0},
		{"trust set", "owned.yaml --sign-key home/signer.key", 0},
		{"trust show", "", 0},
		{"trust history", "", 0},
		{"trust sign", "owned.yaml --sign-key home/signer.key --out change.sig --current sha256:" + emptyFileDigest, 0},
		{"sign", two + " --sign-key admin.key --out cosigned", 0},
		{"trust update", "--out roots --tuf-url " + tuf.URL + " --tuf-root " + tuf.Root, 0},
		{"verify-bundle", "empty.json --bundle foreign.json --key foreign.pub --trusted-root roots/trusted_root.json", 0},
	} {
		var output any
		if err := json.Unmarshal([]byte(u.exits(run.status, "", strings.Fields(run.command+" "+run.arguments+" --json")...)), &output); err != nil {
			t.Fatalf("rvctl %s --json: %v", run.command, err)
		}
		noteMembers(members, run.command+" ", output)
	}
	testkit.KeepsPromise(t, "json.txt", slices.Sorted(maps.Keys(members)))
}

var (
	fromUsersData = []string{"value", "parameters", "inputs", "measurements", "claimed", "expected", "added"}
	fromTheBuild  = []string{"commit", "commitDate", "modified"}
)

func noteMembers(members map[string]bool, path string, v any) {
	switch v := v.(type) {
	case map[string]any:
		for name, member := range v {
			if slices.Contains(fromUsersData, name) {
				members[path+"."+name] = true
			} else if !slices.Contains(fromTheBuild, name) {
				noteMembers(members, path+"."+name, member)
			}
		}
	case []any:
		members[path+" list"] = true
		for _, item := range v {
			noteMembers(members, path+"[]", item)
		}
	case string:
		members[path+" string"] = true
	case float64:
		members[path+" number"] = true
	case bool:
		members[path+" boolean"] = true
	}
}
