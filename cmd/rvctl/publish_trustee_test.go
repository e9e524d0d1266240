package main_test

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// trusteeImports restates, with none of rvctl's code, when the importer of
// openanolis/trustee (531bcb0) takes a bundle, and returns the digest that it stores for id.
func trusteeImports(file []byte, id string) (string, error) {
	bundle := parseJSON(file)
	envelope := member(bundle, "dsseEnvelope")
	payload := unbase64(member(envelope, "payload"))
	sum, standard := sha256.Sum256(payload), member(bundle, "verificationMaterial", "tlogEntries", 0)

	if entry := orElse(member(bundle, "rekorEntryV1"), standard); entry != nil && envelope != nil {
		if byUUID, _ := entry.(map[string]any); byUUID["body"] == nil {
			for _, entry = range byUUID {
				break
			}
		}
		body := parseJSON(unbase64(member(entry, "body")))
		if member(body, "kind") != "dsse" || member(body, "spec", "payloadHash", "value") != hex.EncodeToString(sum[:]) {
			return "", errors.New("the v1 entry is not dsse, or is for another payload")
		}
	}
	if entry := orElse(member(bundle, "rekorEntryV2"), standard); entry != nil && envelope != nil {
		body := parseJSON(unbase64(member(entry, "canonicalizedBody")))
		spec := member(body, "spec", "dsseV002")
		digest := orElse(member(spec, "data", "digest"), member(spec, "payloadHash", "digest"))
		if member(body, "kind") != "dsse" || digest != base64.StdEncoding.EncodeToString(sum[:]) {
			return "", errors.New("the v2 entry is not dsse, or is for another payload")
		}
	}

	manifest := member(bundle, "releasePayload")
	if manifest == nil && member(envelope, "payloadType") == "application/vnd.trustee.rv.release+json" {
		manifest = parseJSON(payload)
	}
	measurements, _ := member(manifest, "measurements").(map[string]any)
	if member(manifest, "schemaVersion") != 1.0 || len(measurements) == 0 {
		return "", errors.New("there is no release manifest")
	}
	valid := regexp.MustCompile(`^((?i:sha256) [0-9a-f]{64}|(?i:sha384) [0-9a-f]{96})$`)
	for name, m := range measurements {
		if !valid.MatchString(fmt.Sprintf("%s %s", member(m, "algorithm"), member(m, "value"))) {
			return "", fmt.Errorf("the measurement %q is not valid", name)
		}
	}
	if measurements[id] == nil {
		return "", fmt.Errorf("there is no measurement %q", id)
	}
	return member(measurements[id], "value").(string), nil
}

func orElse(first, second any) any {
	if first != nil {
		return first
	}
	return second
}

func unbase64(v any) []byte {
	text, _ := v.(string)
	data, _ := base64.StdEncoding.DecodeString(text)
	return data
}

func scriptSample(name string) []byte {
	return must(os.ReadFile(filepath.Join(testkit.Root(), "testdata", "releases", name)))
}

// The restated importer must itself tell good from bad.
func TestRestatedImporterOnTheScriptsBundles(t *testing.T) {
	for _, folder := range []string{"script-v1/", "script-v2/"} {
		bundle, sum := scriptSample(folder+bundleName), sha256.Sum256(scriptSample(folder+"artifact.bin"))
		if got, err := trusteeImports(bundle, "demo-app"); err != nil || got != hex.EncodeToString(sum[:]) {
			t.Errorf("%s: got %q, %v", folder, got, err)
		}
		edited := strings.Replace(string(bundle), `"payload": "ey`, `"payload": "eY`, 1)
		if _, err := trusteeImports([]byte(edited), "demo-app"); !strings.Contains(fmt.Sprint(err), "another payload") {
			t.Errorf("%s with another payload: %v", folder, err)
		}
	}
}

func TestTrusteeTakesAReleaseOfManyKindsAndNoRevocation(t *testing.T) {
	t.Parallel()
	r, examples := newRunner(t), filepath.Join(testkit.Root(), "examples")
	r.ok("release", "-f", examples+"/rv-release.yaml", "--out", "out", "--expires", "2999-01-01")
	sum := sha256.Sum256(must(os.ReadFile(examples + "/artifacts/proxy")))
	got, err := trusteeImports(r.read(outBundle), "proxy")
	_, listErr := trusteeImports(r.read(outBundle), "snp_launch_measurement/EPYC-Milan/2")
	if err := cmp.Or(err, listErr); err != nil || got != hex.EncodeToString(sum[:]) {
		t.Errorf("got %q, %v", got, err)
	}

	r.ok("revoke", outBundle, "--reason", "withdrawn", "--out", "out")
	if _, err := trusteeImports(r.read("out/revocation.bundle.json"), "proxy"); fmt.Sprint(err) != "there is no release manifest" {
		t.Errorf("the revocation: %v", err)
	}
}
