package site

import (
	"fmt"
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

func value(name, json string, state store.State, days int) Value {
	return Value{Record: store.Record{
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
		{trustee.Anolis, "snp_bootloader", "", "", `10`, `"10"`},
		{trustee.Newest, "snp_bootloader", "", "", `"10"`, `10`},
		{trustee.Newest, "tcb_snp", "", "", `24`, `"24"`},
		{trustee.Newest, "smt_allowed", "", "", `true`, `"true"`},
		{trustee.V014, "smt_allowed", "", "", `true`, `"1"`},
		{trustee.Newest, "snp_microcode", "", "", `{"min":253}`, `253,254,255`},
		{trustee.Anolis, "snp.reported_tcb_microcode", "", "", `{"min":254}`, `"254","255"`},
		{trustee.Newest, "mine", "", "", `{"min":254}`, `{"min":254}`},
		{trustee.Newest, "pcr11", "", "", strings.ToUpper(hex32), hex32},
		{trustee.V013, "snp_smt_allowed", "", "", `true`, `"1"`},
	} {
		v := value(test.name, test.json, store.Live, 1)
		v.Kind, v.Form = test.kind, test.as
		if got := Records([]Value{v}, test.version, now)[0].Value; string(got) != "["+test.wants+"]" {
			t.Errorf("%+v: got %s", test, got)
		}
	}
}

func TestValuesHaveTheShapeThatTheTargetCompares(t *testing.T) {
	for _, test := range []struct {
		version trustee.Version
		name    string
		bare    bool
		want    string
	}{
		{trustee.Newest, "mine", true, `1`},
		{trustee.Anolis, "mine", true, `1`},
		{trustee.Newest, "mine", false, `[1]`},
		{trustee.V013, "mine", true, `["1"]`},
		{trustee.Newest, "snp_bootloader", true, `[1]`},
		{trustee.Newest, "snp_guest_abi_major", false, `1`},
		{trustee.Anolis, "snp_guest_abi_major", true, `["1"]`},
	} {
		v := value(test.name, "1", store.Live, 1)
		v.Bare = test.bare
		if got := Records([]Value{v}, test.version, now)[0].Value; string(got) != test.want {
			t.Errorf("%+v: got %s", test, got)
		}
	}
}

func TestRecordsHoldOnlyLiveValues(t *testing.T) {
	insecure := value("mixed", `"c"`, store.Live, 5)
	insecure.Evidence.Insecure = verify.Unsigned
	records := Records([]Value{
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

func TestAdoptSkipsWhatMustNotCount(t *testing.T) {
	later := now.AddDate(3, 0, 0)
	held := []Value{
		value("snp_launch_measurement", hex48, store.Revoked, 9),
		value("shared", `"x"`, store.Revoked, 9), value("shared", `"x"`, store.Live, 9),
	}
	changes, skipped, err := adopt([]rvps.Record{
		{Name: "expired", Value: []byte(`["x"]`), Expires: now},
		{Name: "withdrawn", Value: []byte(noMatch)},
		{Name: "empty", Value: []byte(`[]`), Expires: later},
		{Name: "snp_launch_measurement", Value: []byte(`[` + base48 + `,"y"]`), Expires: later},
		{Name: "shared", Value: []byte(`["x"]`)},
	}, held, false, now)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, c := range changes {
		for _, v := range c.Selection.Values() {
			got = append(got, fmt.Sprint(v.Name, " ", v.JSON[:min(len(v.JSON), 4)], " ", c.Selection.Release().Expires.Year()))
		}
	}
	if want := `[snp_launch_measurement "y" 2030 shared "x" 1 expired "3c3 2000 withdrawn "3c3 2000]`; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
	for i, want := range []string{"expired at 2027-01-01", "stand-in", "no value", "was revoked; the other values are kept"} {
		if len(skipped) != 4 || !strings.Contains(skipped[i].Reason, want) {
			t.Errorf("%v lacks %q", skipped, want)
		}
	}
}
