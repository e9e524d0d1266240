package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func TestInputPastALimit(t *testing.T) {
	t.Parallel()
	u := newUser(t)
	var artifacts strings.Builder
	for n := range 10_001 {
		fmt.Fprintf(&artifacts, "- {name: a%d, kind: binary, path: absent}\n", n)
	}
	u.write("many.yaml", "release: {id: app, version: 1}\nartifacts:\n"+artifacts.String())
	u.rejects("at most 10000 measurements", "release", "-f", "many.yaml")

	firmware := filepath.Join(testkit.Root(), "examples", "artifacts", "OVMF.fd")
	u.write("product.yaml", fmt.Sprintf(`{release: {id: app, version: 1}, artifacts: [
  {name: snp, kind: snp, ovmf: %q, vcpus: 1-4096, vcpu-type: "EPYC-Rome,EPYC-Milan,EPYC-Genoa"},
  {name: unreached, kind: snp, ovmf: %[1]q, vcpus: 1, vcpu-type: EPYC-Milan}]}`, firmware))
	u.rejects("at most 10000 measurements", "release", "-f", "product.yaml")

	u.write("root.json", `{"mediaType": "`+strings.Repeat("a", 1<<20)+`"}`)
	u.rejects("limit of 1 MiB for a trusted root", "audit", "log", "--trusted-root", "root.json")

	u.write("sample.json", `{"svn": "1"}`)
	u.write("runtime.json", "["+strings.Repeat("0,", 500_000)+"0]")
	u.rejects("limit of 500000 JSON values", "appraise", "--tee", "sample", "--insecure-allow-sample", "--evidence", "sample.json", "--runtime-json-file", "runtime.json")
}

func TestASignersTextCannotForgeALine(t *testing.T) {
	t.Parallel()
	u, _ := pusher(t)
	const bundle = "one/release-manifest.trustee-bundle.json"
	out := u.succeeds("revoke", bundle, "--reason", "leaked\nVerified\u202e", "--out", "revoked", "--import", "--json")
	out += u.succeeds("verify", "revoked/revocation.bundle.json", "--json")
	if strings.Contains(out, "\u202e") || !strings.Contains(out, `leaked\nVerified\u202e`) {
		t.Errorf("the reason is not escaped in %s", out)
	}
	u.exits(1, `was revoked: leaked\nVerified\u202e`, "import", bundle)
}
