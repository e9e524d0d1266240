package rvps_test

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvps"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

var now = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)

// 48 and 32 bytes of 0xfb, by xxd and base64.
var (
	hex48, base48 = `"` + strings.Repeat("fb", 48) + `"`, `"` + strings.Repeat("+/v7", 16) + `"`
	hex32, base32 = `"` + strings.Repeat("fb", 32) + `"`, `"` + strings.Repeat("+/v7", 10) + `+/s="`
)

const noMatch = `["rvctl: every value was withdrawn"]`

func value(name, json string, state store.State, days int) rvps.Value {
	return rvps.Value{Record: store.Record{
		Value: manifest.Value{Name: name, JSON: json}, State: state, Expires: now.AddDate(0, 0, days), Evidence: &store.Evidence{},
	}}
}

func TestValuesAreEncodedAsTheClaimsAre(t *testing.T) {
	for _, test := range []struct {
		version                     trustee.Version
		name, kind, as, json, wants string
	}{
		{trustee.V018, "snp_launch_measurement", "", "", base48, hex48},
		{trustee.V017, "snp_launch_measurement", "", "", hex48, base48},
		{trustee.Anolis, "mine", "snp", "", hex48, base48},
		{trustee.Newest, "measurement", "snp", "", hex48, base48},
		{trustee.V017, "mr_td", "mrtd", "", hex48, hex48},
		{trustee.V017, "snp_launch_measurement", "", "", hex32, hex32},
		{trustee.V017, "init_data", "initdata", "hostdata", hex32, base32},
		{trustee.V017, "init_data", "initdata", "pcr8", hex32, hex32},
		{trustee.V017, "mine", "policy", "hostdata", hex32, base32},
		{trustee.V018, "mine", "policy", "hostdata", hex32, hex32},
		{trustee.V014, "snp_bootloader", "", "", `10`, `10`},
		{trustee.V013, "snp_bootloader", "", "", `10`, `"10"`},
		{trustee.V013, "snp_smt_allowed", "", "", `true`, `"1"`},
	} {
		v := value(test.name, test.json, store.Live, 1)
		v.Measurement = manifest.Measurement{Kind: test.kind, Parameters: map[string]string{"as": test.as}}
		if got := rvps.Records([]rvps.Value{v}, test.version, now)[0].Value; string(got) != "["+test.wants+"]" {
			t.Errorf("%+v: got %s", test, got)
		}
	}
}

func TestBareValuesAreListedOnlyWhereTheyMustBe(t *testing.T) {
	v := value("major_version", "1", store.Live, 1)
	v.Bare = true
	for version, want := range map[trustee.Version]string{trustee.V013: `["1"]`, trustee.V014: `1`, trustee.Anolis: `1`} {
		if got := rvps.Records([]rvps.Value{v}, version, now)[0].Value; string(got) != want {
			t.Errorf("%v: got %s, want %s", version, got, want)
		}
	}
}

func TestRecordsHoldOnlyLiveValues(t *testing.T) {
	insecure := value("mixed", `"c"`, store.Live, 5)
	insecure.Evidence.Insecure = verify.Unsigned
	records := rvps.Records([]rvps.Value{
		value("deleted", `"a"`, store.Deleted, 9),
		value("expired since it was loaded", `"a"`, store.Live, 0),
		value("mixed", `"a"`, store.Revoked, 1), value("mixed", `"b"`, store.Live, 9), insecure, value("mixed", `"d"`, store.Expired, -1),
		value("revoked", `"a"`, store.Revoked, 9),
	}, trustee.Newest, now)
	want := []rvps.Record{
		{Name: "expired since it was loaded", Value: []byte(noMatch), Withdrawn: true},
		{Name: "mixed", Value: []byte(`["b","c"]`), Expires: now.AddDate(0, 0, 5), Insecure: true},
		{Name: "revoked", Value: []byte(noMatch), Withdrawn: true},
	}
	if !reflect.DeepEqual(records, want) {
		t.Errorf("got %+v\nwant %+v", records, want)
	}
}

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
