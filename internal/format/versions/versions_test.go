package versions

import (
	"math/rand/v2"
	"testing"

	"golang.org/x/mod/semver"
)

func TestCompare(t *testing.T) {
	// Each group is equal within itself, and below the next. The run from
	// 1.0.0-alpha to 1.0.0 is the example of Semantic Versioning 2.0.0, rule 11.
	ascending := [][]string{
		{"build-9"}, {"build-10"}, {"nightly"},
		{"0.9"}, {"1.0.0-alpha"}, {"1.0.0-alpha.1"}, {"1.0.0-alpha.beta"}, {"1.0.0-beta"}, {"1.0.0-beta.2"}, {"1.0.0-beta.11"},
		{"1.0.0-rc.1", "v1.0-rc.1+b"}, {"1.0.0", "v1.0.0", "V1", "1.0", "1.00.0+build.5"}, {"1.0a"}, {"1.0p2"}, {"1.0p10"},
		{"1.0.0.1"}, {"1.2"}, {"1.10"}, {"2026.01.9", "2026.1.9"}, {"2026.01.10"}, {"99999999999999999999999"},
	}
	for i, lower := range ascending {
		for j, upper := range ascending {
			for _, a := range lower {
				for _, b := range upper {
					want := min(1, max(-1, i-j))
					if got := Compare(a, b); got != want || (Key(a) == Key(b)) != (want == 0) {
						t.Errorf("Compare(%q, %q) = %d, want %d; keys %q and %q", a, b, got, want, Key(a), Key(b))
					}
				}
			}
		}
	}
}

func TestCompareAgreesWithSemver(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	next := func() string {
		return "v" + pick("0", "1", "10") + "." + pick("0", "2", "10") + "." + pick("0", "1") +
			pick("", "", "-1", "-10", "-2", "-rc2", "-rc10", "-a.1", "-a.b", "-a", "-a-1", "-1a") + pick("", "+x")
	}
	for range 20_000 {
		if a, b := next(), next(); Compare(a, b) != semver.Compare(a, b) {
			t.Fatalf("Compare(%q, %q) = %d", a, b, Compare(a, b))
		}
	}
}

func FuzzCompare(f *testing.F) {
	f.Add("1.0-rc.1", "v01.0a", "a01")
	f.Add("1.", "1..0", "1-")
	f.Fuzz(func(t *testing.T, a, b, c string) {
		ab, bc := Compare(a, b), Compare(b, c)
		if ab != -Compare(b, a) || (ab == 0) != (Key(a) == Key(b)) || ab <= 0 && bc <= 0 && Compare(a, c) > 0 {
			t.Fatalf("%q, %q and %q are in no order", a, b, c)
		}
	})
}
