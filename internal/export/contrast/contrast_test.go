package contrast_test

import (
	"cmp"
	"crypto/sha512"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/export/contrast"
	"github.com/rvctl/rvctl/internal/site"
	rt "github.com/rvctl/rvctl/internal/testing/rvpstest"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/store"
)

// h is a digest whose first byte tells it from the others. The one that cannot match starts with 72.
func h(digits string) string { return rt.Hex(digits, 48) }

func snpEntry(product, measurement string) string {
	return fmt.Sprintf(`{"ProductName":%q,"TrustedMeasurement":%q,"MinimumTCB":{"BootloaderVersion":3,"TEEVersion":null},"Future":18446744073709551615}`, product, measurement)
}

func tdxEntry(mrtd, rtmr1 string) string {
	return fmt.Sprintf(`{"MrTd":%q,"MrSeam":%q,"Rtmrs":[%q,%q,%q,%q],"Xfam":"e702060000000000"}`, mrtd, h("5e"), h("f0"), rtmr1, h("f2"), h("00"))
}

func document(list string, entries ...string) []byte {
	return fmt.Appendf(nil, `{"Zeta":{"b":1.50,"a":"<"},"ReferenceValues":{%q:[%s],"cca":[1]}}`, list, strings.Join(entries, ","))
}

// summary reads a manifest with encoding/json, as Contrast does, and gives a line for each entry.
func summary(t *testing.T, text []byte) (lines []string) {
	t.Helper()
	var m struct {
		ReferenceValues struct {
			SNP []struct {
				ProductName, TrustedMeasurement string
				MinimumTCB                      struct{ BootloaderVersion uint8 }
			}
			TDX []struct {
				MrTd, MrSeam string
				Rtmrs        [4]string
			}
		}
	}
	if err := json.Unmarshal(text, &m); err != nil {
		t.Fatal(err)
	}
	short := func(digests ...string) string {
		for i, digest := range digests {
			if len(digest) != 96 {
				t.Fatalf("%q is no measurement, in %s", digest, text)
			}
			digests[i] = digest[:2]
		}
		return strings.Join(digests, " ")
	}
	for _, e := range m.ReferenceValues.SNP {
		lines = append(lines, fmt.Sprint(e.ProductName, " ", short(e.TrustedMeasurement), " ", e.MinimumTCB.BootloaderVersion))
	}
	for _, e := range m.ReferenceValues.TDX {
		lines = append(lines, short(e.MrTd, e.Rtmrs[1], e.Rtmrs[2], e.MrSeam))
	}
	return lines
}

// merge also checks that merging again changes nothing.
func merge(t *testing.T, text []byte, values []site.Value, want ...string) *contrast.Result {
	t.Helper()
	result, err := contrast.Merge(text, values, contrast.Options{At: rt.Now()})
	if err != nil {
		t.Fatal(err)
	}
	if got := summary(t, result.Manifest); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q; warnings: %q", got, want, result.Warnings)
	}
	again, err := contrast.Merge(result.Manifest, values, contrast.Options{At: rt.Now()})
	if err != nil || string(again.Manifest) != string(result.Manifest) {
		t.Errorf("merging again gives %q, %v", summary(t, again.Manifest), err)
	}
	return result
}

func wantWarning(t *testing.T, result *contrast.Result, want string) {
	t.Helper()
	if !strings.Contains(strings.Join(result.Warnings, "\n"), want) {
		t.Errorf("the warnings %q lack %q", result.Warnings, want)
	}
}

func snp(t *testing.T, release string, state store.State, digits, vcpuType string, bootloader ...int) []site.Value {
	values := rt.Release(t, release, state, rt.Names{"guest": h(digits)})
	values[0].Kind = "snp"
	values[0].Measurement = manifest.Measurement{Kind: "snp", Parameters: map[string]string{"mode": "snp", "vcpu-type": vcpuType, "vcpus": "4"}}
	if bootloader != nil {
		values = append(values, rt.Release(t, release, state, rt.Names{"snp_bootloader": bootloader})...)
	}
	return values
}

func TestUnknownMembersStayAsTheyAre(t *testing.T) {
	result := merge(t, document("snp", snpEntry("Milan", "")), snp(t, "app 1", store.Live, "a1", ""), "Milan a1 3")
	if got, want := strings.Join(strings.Fields(string(result.Manifest)), ""), document("snp", snpEntry("Milan", h("a1"))); got != string(want) {
		t.Errorf("got %s\nwant %s", got, want)
	}
}

func TestReleasesComeAndGo(t *testing.T) {
	text := document("snp", snpEntry("Milan", ""), snpEntry("Genoa", ""))
	text = merge(t, text, slices.Concat(snp(t, "app 1", store.Live, "a1", "EPYC-Milan", 2), snp(t, "app 2", store.Live, "a2", "EPYC-Milan-v2", 7, 5)),
		"Milan a1 3", "Milan a2 5", "Genoa 72 3").Manifest
	text = merge(t, text, slices.Concat(snp(t, "app 1", store.Revoked, "a1", "EPYC-Milan", 2), snp(t, "app 2", store.Live, "a2", "EPYC-Milan", 5)),
		"Milan a2 5", "Genoa 72 3").Manifest
	for _, state := range []store.State{store.Revoked, store.Expired, store.Replaced, store.Deleted, store.Untrusted} {
		if result := merge(t, text, snp(t, "app 2", state, "a2", "EPYC-Milan"), "Milan 72 5", "Genoa 72 3"); result.Removed != 1 || result.Live != 0 {
			t.Errorf("%s: removed %d, and %d are live", state, result.Removed, result.Live)
		}
	}
	merge(t, text, slices.Concat(snp(t, "app 2", store.Revoked, "a2", "EPYC-Milan"), snp(t, "app 3", store.Live, "a3", "EPYC-v4")), "Milan a3 5", "Genoa a3 3")
	wantWarning(t, merge(t, text, slices.Concat(snp(t, "app 2", store.Revoked, "a2", ""), snp(t, "app 3", store.Live, "a3", "EPYC-Turin")), "Milan 72 5", "Genoa 72 3"),
		"no entry for that product")
}

func TestOthersEntriesStayUnlessExclusive(t *testing.T) {
	text, values := document("snp", snpEntry("Milan", h("EE"))), snp(t, "app 1", store.Live, "a1", "")
	if result := merge(t, text, values, "Milan a1 3", "Milan ee 3"); result.Foreign != 1 {
		t.Errorf("%d foreign entries", result.Foreign)
	}
	result, err := contrast.Merge(text, values, contrast.Options{At: rt.Now(), Exclusive: true})
	if err != nil || !slices.Equal(summary(t, result.Manifest), []string{"Milan a1 3"}) {
		t.Errorf("got %s, %v", result.Manifest, err)
	}
}

func TestACopyIsForOneVCPUCount(t *testing.T) {
	text := document("snp", `{"ProductName":"Milan","trustedmeasurement":"","APEIP":"0080b004","CPUs":1}`)
	got := string(merge(t, text, snp(t, "app 1", store.Live, "a1", ""), "Milan a1 0").Manifest)
	if strings.Contains(got, "APEIP") || strings.Contains(got, "TrustedMeasurement") || !strings.Contains(got, `"CPUs": 4`) {
		t.Errorf("got %s", got)
	}
}

func TestAWithdrawnPlatformValueStopsTheGuest(t *testing.T) {
	values := append(snp(t, "app 1", store.Live, "a1", ""), rt.Release(t, "hosts 1", store.Revoked, rt.Names{"snp_bootloader": []int{9}})...)
	wantWarning(t, merge(t, document("snp", snpEntry("Milan", h("a1"))), values, "Milan 72 3"), "no live value of snp_bootloader")
}

func TestAlternativesOfRTMR0AreJudgedLikeTheFirst(t *testing.T) {
	release := func(name string, state store.State, mrtd string, rtmr0 ...string) []site.Value {
		return rt.Release(t, name, state, rt.Names{"mr_td": h(mrtd), "rtmr_0": rtmr0})
	}
	for _, member := range []string{"Rtmr0Alternatives", "rtmr0Alternatives"} {
		text := document("tdx", strings.Replace(tdxEntry(h("d1"), h("f1")), "{", fmt.Sprintf(`{%q:[%q,%q],`, member, h("a1"), h("a2")), 1))
		for want, values := range map[string][]site.Value{
			"f0 a1 a2": rt.Release(t, "app 1", store.Live, rt.Names{"mr_td": h("d1")}),
			"b1 b2":    slices.Concat(release("app 1", store.Revoked, "d1", h("f0"), h("a1"), h("a2")), release("app 2", store.Live, "d2", h("b1"), h("b2"))),
			"a2 f0":    slices.Concat(release("app 1", store.Replaced, "d1", h("a1")), release("app 2", store.Live, "d1", h("f0"), h("a2"))),
			"72":       release("app 1", store.Revoked, "d1", h("f0"), h("a1"), h("a2")),
		} {
			mrtd := cmp.Or(map[string]string{"b1 b2": "d2", "72": "72"}[want], "d1")
			var merged struct {
				ReferenceValues struct {
					TDX []struct{ Rtmrs, Rtmr0Alternatives []string }
				}
			}
			if err := json.Unmarshal(merge(t, text, values, mrtd+" f1 f2 5e").Manifest, &merged); err != nil {
				t.Fatal(err)
			}
			entry := merged.ReferenceValues.TDX[0]
			got := entry.Rtmrs[0][:2]
			for _, digest := range entry.Rtmr0Alternatives {
				got += " " + digest[:2]
			}
			if got != want {
				t.Errorf("%s: RTMR 0 may be %s, want %s", member, got, want)
			}
		}
	}
}

func TestTDXReleasesDoNotMix(t *testing.T) {
	release := func(name string, state store.State, rtmr1, rtmr2 string) []site.Value {
		return rt.Release(t, name, state, rt.Names{"mr_td": h("d1"), "rtmr_1": h(rtmr1), "rtmr_2": h(rtmr2)})
	}
	one, three := release("app 1", store.Live, "11", "21"), release("app 3", store.Live, "12", "22")
	text := merge(t, document("tdx", tdxEntry(h("d1"), h("ee"))), slices.Concat(one, release("app 2", store.Live, "12", "21"), three),
		"d1 11 21 5e", "d1 12 21 5e", "d1 12 22 5e", "d1 ee f2 5e").Manifest
	// Each digest of the revoked release is still live in another.
	merge(t, text, slices.Concat(one, release("app 2", store.Revoked, "12", "21"), three), "d1 11 21 5e", "d1 12 22 5e", "d1 ee f2 5e")
}

func TestTDXCombinationsOfOneReleaseDoNotMix(t *testing.T) {
	combined := func(registers ...string) string {
		var joined []byte
		for _, digits := range registers {
			register, _ := hex.DecodeString(h(digits))
			joined = append(joined, register...)
		}
		return fmt.Sprintf("%x", sha512.Sum384(joined))
	}
	firmware := rt.Release(t, "firmware 1", store.Live, rt.Names{"mr_td": h("d1")})
	kernels := rt.Release(t, "kernels 1", store.Live, rt.Names{
		"rtmr_1": []string{h("11"), h("12")}, "rtmr_2": []string{h("21"), h("22")}, "tdx_combination": []string{combined("11", "21"), combined("12", "22")},
	})
	merge(t, document("tdx", tdxEntry("", "")), slices.Concat(firmware, kernels), "d1 11 21 5e", "d1 12 22 5e")
	whole := rt.Release(t, "app 1", store.Live, rt.Names{
		"mr_td": []string{h("d1"), h("d2")}, "rtmr_1": []string{h("11"), h("12")}, "rtmr_2": h("21"),
		"tdx_combination_mr_td": []string{combined("d1", "11", "21"), combined("d2", "12", "21")},
	})
	merge(t, document("tdx", tdxEntry("", "")), whole, "d1 11 21 5e", "d2 12 21 5e")
}

func TestACopyTakesNoRTMRFromAnotherRelease(t *testing.T) {
	values := slices.Concat(rt.Release(t, "app 1", store.Live, rt.Names{"mr_td": h("d1"), "rtmr_1": h("11")}),
		rt.Release(t, "app 2", store.Live, rt.Names{"mr_td": h("d2")}))
	wantWarning(t, merge(t, document("tdx", tdxEntry(h("d1"), h("11"))), values, "d1 11 f2 5e"), "left out app 2")
}

func TestTDXFromSeveralReleases(t *testing.T) {
	text := document("tdx", tdxEntry("", ""))
	firmware := rt.Release(t, "firmware 1", store.Live, rt.Names{"mr_td": h("d1")})
	kernel := func(name string, state store.State, rtmr1, rtmr2 string) []site.Value {
		return rt.Release(t, name, state, rt.Names{"rtmr_1": h(rtmr1), "rtmr_2": h(rtmr2)})
	}
	module := rt.Release(t, "module 1", store.Live, rt.Names{"mr_seam": h("51")})
	wantWarning(t, merge(t, text, firmware, "72 72 f2 5e"), "neither it nor the manifest has a live rtmr_1")
	text = merge(t, text, slices.Concat(firmware, kernel("kernel 1", store.Live, "11", "21"), kernel("kernel 2", store.Live, "12", "22"), module),
		"d1 11 21 51", "d1 12 22 51").Manifest
	merge(t, text, slices.Concat(firmware, kernel("kernel 1", store.Revoked, "11", "21"), kernel("kernel 2", store.Expired, "12", "22"), module), "72 72 72 51")
}

func TestTheOldSpellingOfRtmrsIsKept(t *testing.T) {
	text := document("tdx", strings.Replace(tdxEntry("", ""), "Rtmrs", "Rtrms", 1))
	result, err := contrast.Merge(text, rt.Release(t, "app 1", store.Live, rt.Names{"mr_td": h("d1"), "rtmr_1": h("11")}), contrast.Options{At: rt.Now()})
	if got := string(result.Manifest); err != nil || strings.Contains(got, "Rtmrs") || !strings.Contains(got, h("11")) {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestWithdrawnPoliciesGo(t *testing.T) {
	text := fmt.Appendf(nil, `{"Policies":{%q:{"Role":"coordinator"},%q:["old"],%q:{}},"ReferenceValues":{"snp":[{}]}}`, rt.Hex("c0", 32), rt.Hex("c1", 32), rt.Hex("c2", 32))
	values := append(snp(t, "app 1", store.Live, "a1", ""), rt.Release(t, "pods 1", store.Revoked, rt.Names{"snp_host_data": []string{rt.Hex("c0", 32), rt.Hex("c1", 32)}})...)
	got := string(merge(t, text, values, " a1 0").Manifest)
	if strings.Contains(got, "c0c0") || strings.Contains(got, "c1c1") || !strings.Contains(got, "c2c2") || !strings.Contains(got, "coordinator") {
		t.Errorf("got %s", got)
	}
}

func TestBadManifests(t *testing.T) {
	for text, want := range map[string]string{
		`[]`:                             "an object was expected",
		`{"ReferenceValues":{"snp":[]}}`: "there is no entry",
		`{"ReferenceValues":{"snp":[{"TrustedMeasurement":1}]}}`:                          "snp[0]: TrustedMeasurement",
		`{"ReferenceValues":{"snp":[{"TrustedMeasurement":"","trustedMeasurement":""}]}}`: "stands twice",
		`{"ReferenceValues":{"tdx":[{}]}}`:                                                "no SNP launch measurement or MRTD for the hardware",
	} {
		if _, err := contrast.Merge([]byte(text), snp(t, "app 1", store.Live, "a1", ""), contrast.Options{At: rt.Now()}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzMerge(f *testing.F) {
	f.Add(document("snp", snpEntry("Milan", h("bb")), snpEntry("Genoa", "")))
	f.Add(document("tdx", tdxEntry(h("d1"), "")))
	values := slices.Concat(rt.Release(f, "app 1", store.Revoked, rt.Names{"snp_launch_measurement": h("bb")}),
		rt.Release(f, "app 2", store.Live, rt.Names{"snp_launch_measurement": h("a2"), "mr_td": h("d1"), "rtmr_1": h("11")}))
	f.Fuzz(func(t *testing.T, text []byte) {
		if result, err := contrast.Merge(text, values, contrast.Options{At: rt.Now()}); err == nil && !json.Valid(result.Manifest) {
			t.Errorf("%s is no JSON", result.Manifest)
		}
	})
}
