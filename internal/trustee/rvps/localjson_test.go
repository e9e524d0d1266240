package rvps_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
)

const (
	shapeA = `[{"version":"0.1.0","name":"mr_td","expiration":"2027-01-01T00:00:00Z","hash-value":[{"alg":"sha384","value":"???>"}]}]`
	shapeB = `[{"version":"0.1.0","name":"mr_td","expiration":"2027-01-01T00:00:00Z","value":["???>"]}]`
	// The record of shapeB, by basenc --base64url.
	shapeC = `{"mr_td":"eyJ2ZXJzaW9uIjoiMC4xLjAiLCJuYW1lIjoibXJfdGQiLCJleHBpcmF0aW9uIjoiMjAyNy0wMS0wMVQwMDowMDowMFoiLCJ2YWx1ZSI6WyI_Pz8-Il19"}`
)

var now = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)

func compact(text []byte) string { return strings.Join(strings.Fields(string(text)), "") }

func TestEachVersionGetsItsShape(t *testing.T) {
	records := []rvps.Record{{Name: "mr_td", Value: []byte(`["???>"]`), Expires: now.Add(999e6)}}
	for version, want := range map[trustee.Version]string{
		trustee.V013: shapeA, trustee.Anolis: shapeA, trustee.V014: shapeB, trustee.V018: shapeB, trustee.V019: shapeC, trustee.Newest: shapeC,
	} {
		if got, err := rvps.LocalJSON(records, version); err != nil || compact(got) != want {
			t.Errorf("%v: got %s, %v", version, got, err)
		}
	}
}

func TestAnolisNeverGetsAnEmptyHashList(t *testing.T) {
	const want = `[{"version":"0.1.0","name":"svn","expiration":"9999-12-31T23:59:59Z","hash-value":[{"alg":"sha384","value":"10"}],"value":10}]`
	if got, err := rvps.LocalJSON([]rvps.Record{{Name: "svn", Value: []byte(`10`)}}, trustee.Anolis); err != nil || compact(got) != want {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestEveryShapeIsRead(t *testing.T) {
	for _, text := range []string{
		shapeA, shapeB, shapeC,
		`{"mr_td":` + strings.Trim(shapeB, "[]") + `}`,
		strings.Replace(shapeA, "expiration", "expired", 1),
		strings.Replace(shapeB, `"value"`, `"audit_proof":{},"hash-value":[],"value"`, 1),
	} {
		records, err := rvps.ParseLocalJSON([]byte(text))
		if err != nil || len(records) != 1 || records[0].Name != "mr_td" || string(records[0].Value) != `["???>"]` || !records[0].Expires.Equal(now) {
			t.Errorf("%s: got %+v, %v", text, records, err)
		}
	}
}

func TestBadFiles(t *testing.T) {
	for text, want := range map[string]string{
		``:                         "no LocalJson file",
		`{"svn":["1"]}`:            `the member "svn" is no LocalJson record`,
		`{"a":"e30"}`:              "base64 with padding",
		`[{"name":"a","value":1}]`: "no expiration",
		`[{"name":"a","expiration":"soon","value":1}]`:                          "expiration: ",
		`[{"name":"a","expiration":"2030-01-01"}]`:                              "neither value nor hash-value",
		`[{"name":"a","expiration":"2030-01-01","hash-value":[{}]}]`:            "has no value",
		`[{"expiration":"2030-01-01","value":1}]`:                               "the name is empty",
		strings.TrimSuffix(shapeB, "]") + "," + strings.TrimPrefix(shapeA, "["): "two records are named",
	} {
		if _, err := rvps.ParseLocalJSON([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestConfigMapsKeepAnyText(t *testing.T) {
	const name = "a\n---\nkind: Secret # \u2028\u0085\x7f é 😀"
	for version := trustee.Newest; version <= trustee.Anolis; version++ {
		text, err := rvps.ConfigMap([]rvps.Record{{Name: name, Value: []byte(`["x"]`)}}, version, "no", "123")
		if err != nil || !strings.Contains(string(text), "name: \"no\"\n  namespace: \"123\"") {
			t.Fatalf("%v: got %s, %v", version, text, err)
		}
		if records, err := rvps.ParseConfigMap(text); err != nil || len(records) != 1 || records[0].Name != name {
			t.Errorf("%v: %s reads back as %+v, %v", version, text, records, err)
		}
	}
}

func TestConfigMapLimits(t *testing.T) {
	large := []rvps.Record{{Name: "a", Value: fmt.Appendf(nil, `"%s"`, strings.Repeat("x", 1<<20))}}
	if _, err := rvps.ConfigMap(large, trustee.V015, "a", "b"); err == nil || !strings.Contains(err.Error(), "limits a ConfigMap to 1 MiB") {
		t.Errorf("got %v", err)
	}
	if _, err := rvps.ConfigMap(nil, trustee.V015, "a..b", "b"); err == nil || !strings.Contains(err.Error(), "cannot name a ConfigMap") {
		t.Errorf("got %v", err)
	}
	both := "kind: ConfigMap\ndata: {reference_value: '{}', reference-values.json: '[]'}"
	if _, err := rvps.ParseConfigMap([]byte(both)); err == nil || !strings.Contains(err.Error(), "keep the one that your Trustee reads") {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{shapeA, shapeB, shapeC, "kind: ConfigMap\ndata:\n  reference_value: |\n    " + shapeC, `{"type":"sample","payload":"e30="}`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		_, _ = rvps.ParseMessage(text)
		_, _ = rvps.ParseConfigMap(text)
		records, err := rvps.ParseLocalJSON(text)
		if err != nil {
			return
		}
		written, err := rvps.LocalJSON(records, trustee.Newest)
		if err != nil {
			t.Fatal(err)
		}
		if again, err := rvps.ParseLocalJSON(written); err != nil || len(again) != len(records) {
			t.Errorf("%s reads back as %+v, %v", written, again, err)
		}
	})
}
