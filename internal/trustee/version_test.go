package trustee

import (
	"strings"
	"testing"
)

func TestParseVersion(t *testing.T) {
	for text, want := range map[string]Version{
		"": V021, "v0.21": V021, "0.17": V017, "v0.13.0": V013, "V0.18.12": V018, "Anolis": Anolis,
	} {
		if got, err := ParseVersion(text); err != nil || got != want {
			t.Errorf("ParseVersion(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"v0.12", "v0.22", "v0.1", "v0.130", "v0.13.", "v0.13.x", "17", "vanolis"} {
		if _, err := ParseVersion(text); err == nil || !strings.Contains(err.Error(), "use v0.13 to v0.21, or anolis") {
			t.Errorf("ParseVersion(%q): error %v does not list the versions", text, err)
		}
	}
	for v := Newest; v <= Anolis; v++ {
		if got, err := ParseVersion(v.String()); err != nil || got != v {
			t.Errorf("%v reads back as %v, %v", v, got, err)
		}
	}
}

func TestSNPBytes(t *testing.T) {
	for v, want := range map[Version]string{Newest: "fbff", V018: "fbff", V017: "+/8=", V013: "+/8=", Anolis: "+/8="} {
		if got := v.SNPBytes([]byte{0xfb, 0xff}); got != want {
			t.Errorf("%v: got %q, want %q", v, got, want)
		}
	}
}
