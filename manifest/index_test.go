package manifest_test

import (
	"strings"
	"testing"

	"github.com/rvctl/rvctl/manifest"
)

var (
	listedDigest = `"sha256:` + strings.Repeat("ab", 32) + `"`
	listed       = `{"bundle":` + listedDigest + `,"payload":` + listedDigest + `,"release":{"id":"app","version":"1"},"supersedes":true}`
	anIndex      = `{"expires":"2027-01-31T09:00:00Z","issued":"2027-01-01T09:00:00Z","releases":[` + listed + `],"repository":"` + strings.Repeat("0f", 16) +
		`","revocations":[{"bundle":` + listedDigest + `,"revokes":` + listedDigest + `}],"schemaVersion":1,"sequence":7}`
)

func TestIndex(t *testing.T) {
	index, err := manifest.ParseIndex([]byte(anIndex))
	if err != nil {
		t.Fatal(err)
	}
	if text, err := index.Marshal(); string(text) != anIndex {
		t.Errorf("got %s, %v", text, err)
	}
	for _, c := range [][3]string{
		{`"schemaVersion":1`, `"schemaVersion":2`, "upgrade rvctl"},
		{`"sequence":7`, `"sequence":0`, "number must be from 1"},
		{`"sequence":7`, `"sequence":9007199254740992`, "number must be from 1"},
		{`"expires":"2027-01-31T09:00:00Z",`, ``, "a later expiry"},
		{`"0f0f`, `"../`, "32 hex digits"},
		{`"bundle":"sha256:ab`, `"bundle":"index`, "not sha256:HEX"},
		{listed, listed + "," + listed, "twice"},
		{`,"version":"1"`, ``, "cannot supersede"},
	} {
		if _, err := manifest.ParseIndex([]byte(strings.Replace(anIndex, c[0], c[1], 1))); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("with %s: got %v, want %q", c[1], err, c[2])
		}
	}
}

func FuzzIndex(f *testing.F) {
	f.Add([]byte(anIndex))
	f.Fuzz(func(t *testing.T, payload []byte) {
		if index, err := manifest.ParseIndex(payload); err == nil && (index.Sequence < 1 || index.Expires.IsZero()) {
			t.Errorf("took %+v", index)
		}
	})
}
