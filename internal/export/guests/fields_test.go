package guests_test

import (
	"testing"

	"github.com/rvctl/rvctl/internal/export/guests"
	rt "github.com/rvctl/rvctl/internal/testing/rvpstest"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

func TestFieldOf(t *testing.T) {
	for _, test := range []struct {
		name             string
		size             int
		kind, key, value string
		want             guests.Field
	}{
		{"guest", 48, "snp", "mode", "snp", guests.Measurement},
		{"guest", 48, "snp", "mode", "snp:ovmf-hash", ""},
		{"measurement", 48, "", "", "", guests.Measurement},
		{"measurement", 32, "", "", "", "measurement"},
		{"pod", 32, "initdata", "as", "hostdata", guests.HostData},
		{"pod", 32, "initdata", "as", "pcr8", "pod"},
		{"firmware", 48, "mrtd", "", "", guests.MRTD},
		{"boot", 48, "rtmr", "register", "2", guests.RTMR2},
		{"psa_component.BL#1", 32, "binary", "", "", guests.Component},
		{"uki", 48, "uki", "", "", "uki"},
	} {
		v := rt.Release(t, "app 1", store.Live, rt.Names{test.name: rt.Hex("ab", test.size)})[0]
		v.Measurement = manifest.Measurement{Kind: test.kind, Parameters: map[string]string{test.key: test.value}}
		v.Kind, v.Form = test.kind, v.Measurement.Parameters["as"]
		if got := guests.FieldOf(v); got != test.want {
			t.Errorf("%+v: got %q", test, got)
		}
	}
}
