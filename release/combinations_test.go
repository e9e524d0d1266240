package release_test

import (
	"strings"
	"testing"
)

func TestAReleaseLocksOutNoneOfItsTDXGuests(t *testing.T) {
	tdx := func(name, more string) string {
		return "\n  - {name: " + name + ", kind: tdx, kernel: @../../measure/testdata/tdx/kernel, qemu: 10.0, edk2: 202502, " + more + "}"
	}
	one, digest := tdx("a", "append: one"), strings.Repeat("ab", 48)
	for text, want := range map[string]string{
		one + tdx("b", "append: [two, three]"):          "",
		one + "\nvalues: {mr_td: " + digest + "}":       "",
		one + "\nvalues: {rtmr_2: " + digest + "}":      `no guest could match "rtmr_2"`,
		one + tdx("b", "append: b, firmware: @OVMF.fd"): "or make two releases",
		one + tdx("b", "append: b, value: rtmr_1"):      "or make two releases",
		tdx("a", `append: [one, ""]`):                   `"a:append=2" gives rtmr_1, rtmr_2, tdvfkernel, tdx_combination;`,
		tdx("a", "reference: rtmr_1"):                   "cannot have a reference",

		tdx("a", "firmware: @OVMF.fd") + "\n  - {name: mr_td, kind: mrtd, path: @OVMF.fd}": `no guest could match "mr_td"`,
	} {
		payload, _, err := signedFrom(t, "release: {id: app, version: \"1\"}\nartifacts:"+text)
		if want == "" && (err != nil || !strings.Contains(payload, `"reference":"tdx_combination"`)) || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
