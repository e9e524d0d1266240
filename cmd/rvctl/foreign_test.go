package main

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/sigstore/sigstore-go/pkg/sign"

	"github.com/rvctl/rvctl/internal/testing/testserver"
)

// TestForeignBundles gives its scripts bundles that sigstore-go made for the
// text "app\n", and TUF repositories that hold their trusted root.
func TestForeignBundles(t *testing.T) {
	t.Parallel()
	s := testserver.Sigstore(t)
	read := func(path string) []byte {
		data, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return data
	}
	build := testserver.Identity{Subject: "https://git.example/app/build.yml@refs/tags/v1", Repository: "https://git.example/app", Commit: strings.Repeat("1", 40)}
	digest := fmt.Sprintf("%x", sha256.Sum256([]byte("app\n")))
	files := map[string][]byte{"root.json": read(s.TrustedRoot)}
	files["signature.json"], files["key.pub"] = s.SignWithNewKey(t, &sign.PlainData{Data: []byte("app\n")})
	files["slsa.json"] = s.SignAs(t, build, &sign.DSSEData{PayloadType: "application/vnd.in-toto+json", Data: fmt.Appendf(nil,
		`{"_type":"https://in-toto.io/Statement/v1","subject":[{"digest":{"sha256":%q}}],"predicateType":"https://slsa.dev/provenance/v0.2",
		"predicate":{"materials":[{"uri":%q,"digest":{"sha1":%q}}]}}`, digest, build.Repository, build.Commit)})

	targets := map[string][]byte{"trusted_root.json": files["root.json"], "signing_config.v0.2.json": read(s.SigningConfig)}
	fresh, stale := testserver.TUF(t), testserver.TUF(t)
	fresh.Publish(t, time.Now().AddDate(0, 0, 1), targets)
	stale.Publish(t, time.Now().AddDate(0, 0, -1), targets)

	params := scriptParams(filepath.Join("testdata", "foreign"))
	usual := params.Setup
	params.Setup = func(env *testscript.Env) error {
		env.Vars = append(env.Vars, "DIGEST="+digest, "BUILD="+build.Subject, "COMMIT="+build.Commit, "ISSUER="+testserver.Issuer,
			"TUF="+fresh.URL, "TUF_ROOT="+fresh.Root, "STALE_TUF="+stale.URL, "STALE_TUF_ROOT="+stale.Root)
		for name, data := range files {
			if err := os.WriteFile(filepath.Join(env.WorkDir, name), data, 0o600); err != nil {
				return err
			}
		}
		return usual(env)
	}
	testscript.Run(t, params)
}
