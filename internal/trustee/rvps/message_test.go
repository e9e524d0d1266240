package rvps_test

import (
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/trustee/rvps"
)

func TestSampleMessage(t *testing.T) {
	const want = `{"version":"0.1.0","type":"sample","payload":"eyJzdm4iOlsiMSJdfQ=="}` // {"svn":["1"]}
	got, err := rvps.SampleMessage([]rvps.Record{{Name: "svn", Value: []byte(`["1"]`)}})
	if err != nil || string(got) != want {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestParseMessage(t *testing.T) {
	if m, err := rvps.ParseMessage([]byte(`{"type":"sample","payload":"e30="}`)); err != nil || m.Type != "sample" || m.Payload != "e30=" {
		t.Errorf("got %+v, %v", m, err)
	}
	for text, want := range map[string]string{
		`{"version":"0.2.0","type":"sample","payload":"e30="}`: "only 0.1.0 is known",
		`{"Type":"sample","payload":"e30="}`:                   "needs a type and a payload",
	} {
		if _, err := rvps.ParseMessage([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
