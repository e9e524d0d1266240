package manifest

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

var digest256 = strings.Repeat("ab", 32)

func TestMarshalEqualsTheScriptsPayload(t *testing.T) {
	want, err := os.ReadFile("../testdata/releases/script-v2/release_payload.json")
	if err != nil {
		t.Fatal(err)
	}
	m := Manifest{Measurements: map[string]Measurement{
		"demo-app": {Algorithm: "sha256", Value: "ac4c17fa576dbe11bd4590e5cf2495e3ed2167aae10f73303339979e0b2dc942"},
	}}
	if got, err := m.Marshal(); err != nil || string(got) != string(want) {
		t.Errorf("got %s, %v\nwant %s", got, err, want)
	}
}

// The order of names and the spelling of numbers are those of RFC 8785, sections 3.2.3 and 3.2.2.
func TestMarshalIsCanonical(t *testing.T) {
	m := Manifest{
		Release:      Release{ID: "<a&b>", Version: "1", Expires: time.Date(2027, 12, 1, 2, 0, 0, 5, time.FixedZone("", 2*3600))},
		Measurements: map[string]Measurement{"\ufb33": {Algorithm: "sha256", Value: digest256}, "\U0001f600": {Algorithm: "sha256", Value: digest256}},
		Values:       map[string]json.RawMessage{"n": []byte("[ 4.50, 2e-3 ]")},
	}
	measurement := `{"algorithm":"sha256","value":"` + digest256 + `"}`
	want := `{"measurements":{"` + "\U0001f600" + `":` + measurement + `,"` + "\ufb33" + `":` + measurement + `},` +
		`"release":{"expires":"2027-12-01T00:00:00Z","id":"<a&b>","version":"1"},"schemaVersion":1,"values":{"n":[4.5,0.002]}}`
	if got, err := m.Marshal(); err != nil || string(got) != want {
		t.Errorf("got %s, %v\nwant %s", got, err, want)
	}
}

func manyMeasurements(n int) string {
	members := make([]string, n)
	for i := range members {
		members[i] = fmt.Sprintf(`"m%d":{"algorithm":"sha256","value":"%s"}`, i, digest256)
	}
	return `{"schemaVersion":1,"measurements":{` + strings.Join(members, ",") + `}}`
}

func TestParse(t *testing.T) {
	with := func(measurement, rest string) string {
		return `{"schemaVersion":1,"measurements":{"a":{` + measurement + `}}` + rest + `}`
	}
	good := `"algorithm":"sha256","value":"` + digest256 + `"`
	for _, c := range []struct{ payload, want string }{
		{with(good, `,"unknown":{"is":"ignored"}`), ""},
		{with(`"algorithm":"SHA256","value":"`+digest256+`"`, ""), ""},
		{manyMeasurements(10_000), ""},
		{manyMeasurements(10_001), "at most 10000"},
		{manyMeasurements(0), "no measurements"},
		{`{"measurements":{}}`, "no schemaVersion"},
		{`{"schemaVersion":2,"measurements":[]}`, "upgrade rvctl"},
		{`{"schemaVersion":1,"Measurements":{"a":{` + good + `}}}`, "no measurements"},
		{with(good, `,"schemaVersion":1`), `duplicate JSON key "schemaVersion"`},
		{with(good, `,"x":{"k":1,"\u006b":2}`), `duplicate JSON key "k"`},
		{with(`"algorithm":"sha384","value":"`+digest256+`"`, ""), "wrong digest length"},
		{with(`"algorithm":"sha512","value":"`+digest256+digest256+`"`, ""), "sha256 or sha384"},
		{with(`"algorithm":"sha256","value":"`+strings.ToUpper(digest256)+`"`, ""), "lower-case hex"},
		{with(`"algorithm":"sha256","value":"aa`+strings.Repeat(`z`, 60)+`aa"`, ""), "lower-case hex"},
		{with(good+`,"reference":"a\u0000"`, ""), "NUL"},
		{with(good, `,"release":{"version":"1"}`), "no id"},
		{with(good, `,"release":{"expires":"soon"}`), "/release/expires"},
		{with(good, `,"release":{"expires":"0001-01-01T00:00:00Z"}`), "before 1971"},
		{with(good, `,"values":{"a":[1]}`), "both a measurement and a value"},
		{with(good, `,"values":{"v":[]}`), "give a value"},
		{with(good, `,"values":{"v":null}`), "give a value"},
		{with(good, `,"values":{"v":[9007199254740993]}`), "would round it"},
		{with(good, `,"values":{"v":`+strings.Repeat("[", 63)+"1"+strings.Repeat("]", 63)+`}`), "limit of 64 levels"},
	} {
		_, err := Parse([]byte(c.payload))
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.200s\n got %v\nwant %q", c.payload, err, c.want)
		}
	}
}

func FuzzPayloads(f *testing.F) {
	f.Add([]byte(manyMeasurements(2)))
	f.Add([]byte(`{"schemaVersion":1,"measurements":{"a":{"algorithm":"sha256","value":"` + digest256 + `"}},"values":{"v":[1.5,{"a":null}]},"release":{"id":"a","expires":"2030-01-01T00:00:00Z"}}`))
	f.Add([]byte(`{"schemaVersion":1,"revokes":"sha256:` + digest256 + `","reason":"why"}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		_, _ = ParseRevocation(payload)
		m, err := Parse(payload)
		if err != nil {
			return
		}
		again, err := m.Marshal()
		if err != nil {
			t.Fatal(err)
		}
		if second, err := Parse(again); err != nil || fmt.Sprint(second.ReferenceValues()) != fmt.Sprint(m.ReferenceValues()) {
			t.Fatalf("the values change when the manifest is written again: %v", err)
		}
	})
}
