package measure_test

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/measure"
)

func onText(t *testing.T, line, text string) measure.Request {
	t.Helper()
	req := command(line)
	req.Path = fileWith(t, []byte(text))
	return req
}

func TestInitdataInItsWrappings(t *testing.T) {
	const (
		document = "algorithm = \"sha256\"\nversion = \"0.1.0\"\n\n[data]\n"
		packed   = "H4sIAAAAAAAAA0vMSc8vyizJyFWwVVAqzkg0MjVT4ipLLSrOzM8DCRnoGeoZKHFxRackliTGcgEAhRMFGi8AAAA="
		digest   = "8042cc8a65ff2a61c55127924ce8bd58f7c44d6fce009fa81bf07ac067619290" // by sha256sum
		key      = "io.katacontainers.config.hypervisor.cc_init_data"
		pod      = "apiVersion: v1\nkind: Pod\nmetadata:\n  annotations:\n    " + key + ": "
		service  = "apiVersion: v1\nkind: Service\n"
	)
	plain := base64.StdEncoding.EncodeToString([]byte(document))
	for _, text := range []string{
		plain,
		"INITDATA=" + packed + "\n",
		`export INITDATA="` + plain + `"`,
		"    " + key + ": " + packed,
		pod + packed,
		pod + ">-\n      " + packed[:40] + "\n      " + packed[40:] + "\n",
		"# all\n---\n" + service + "---\n" + pod + packed + "\n---\n" + pod + packed + "\n---\n",
		strings.ReplaceAll(service+"---\n"+pod+packed+"\n", "\n", "\r\n"),
		strings.Replace(pod, "hypervisor", "runtime", 1) + plain,
		`{"kind":"List","items":[{"spec":{"template":{"metadata":{"annotations":{"` + key + `":"` + packed + `"}}}}}]}`,
		"kind: ConfigMap\ndata:\n  INITDATA: " + packed,
	} {
		wantDigests(t, onText(t, "initdata --as digest", text), digest)
	}
	for text, want := range map[string]string{
		service:                                      "without the annotation " + key,
		service + "# " + key + ": " + packed:         "without the annotation",
		pod + packed + "\n---\n" + pod + plain:       "2 different initdata annotations",
		pod + "${INITDATA}":                          "not initdata in base64",
		pod + packed[:40]:                            "not whole gzip",
		pod + packed + "\n\tx":                       "give the annotation's value alone",
		"[data]\na = '''\n" + pod + packed + "\n'''": "names no algorithm",
	} {
		_, err := measure.Measure(t.Context(), onText(t, "initdata", text))
		wantErrorWith(t, err, want)
	}
}

func TestNumberedPCRs(t *testing.T) {
	value := strings.Repeat("ab", 32)
	registers := `{"4": {"expected": "` + strings.Repeat("0", 64) + `", "warnOnly": true}, "11": {"expected": "` + value + `"}}`
	entry := `{"measurements": ` + registers + `}`
	for _, text := range []string{registers, entry, "[" + entry + "]", `{"list": [` + entry + `]}`} {
		wantDigests(t, onText(t, "pcrs --register 11", text), value)
		wantRemarks(t, measured(t, onText(t, "pcrs --register 11", text)).Warnings)
		wantRemarks(t, measured(t, onText(t, "pcrs", text)).Warnings, "PCR 4 warnOnly")
	}
	for _, older := range []string{`"` + value + `"`, `"q6urq6urq6urq6urq6urq6urq6urq6urq6urq6urq6s="`} {
		wantDigests(t, onText(t, "pcrs", `{"measurements": {"11": `+older+`}}`), value)
	}
	for text, want := range map[string]string{
		"# mine\n" + entry:              "has a comment",
		"[" + entry + "," + entry + "]": "list of 2 sets",
		"[]":                            "holds no PCR values",
		`{"0": {"expected": "` + strings.Repeat("ab", 48) + `"}}`: "MRTD and RTMRs",
		`{"4": {"expected_any": ["` + value + `"]}}`:              "does not have one value",
		`{"40": {"expected": "` + value + `"}}`:                   "no PCR 40",
	} {
		_, err := measure.Measure(t.Context(), onText(t, "pcrs", text))
		wantErrorWith(t, err, want)
	}
}

func TestCCELTableIsNamed(t *testing.T) {
	_, err := measure.Measure(t.Context(), onText(t, "rtmr", "CCEL\x38"+strings.Repeat("\x00", 51)))
	wantErrorWith(t, err, "only points to the event log; give /sys/firmware/acpi/tables/data/CCEL")
}

func TestModelDirWarnsOfToolFolders(t *testing.T) {
	for path, want := range map[string][]string{
		".git/HEAD":            {".git"},
		".cache/huggingface/a": {".cache"},
		"vae/.git":             {"vae/.git"},
		".gitattributes":       nil,
		"my.cache/a":           nil,
	} {
		dir := makeFiles(t, map[string]fileRecipe{"config.json": {Text: "{}"}, path: {Text: "1"}})
		wantRemarks(t, measureFolder(t, dir).Warnings, want...)
	}
}

func TestSNPVersionsOfAModel(t *testing.T) {
	for model, versions := range map[string][]string{
		"EPYC": {"v5"}, "EPYC-Rome-v3": {"v4", "v5"}, "EPYC-Milan": {"v3", "v4"}, "EPYC-Genoa": {"v2", "v3"}, "EPYC-Turin": {"v1", "v2"},
	} {
		for _, version := range versions {
			want := vectorFor(t, "--mode snp --vcpus 2 --vcpu-type "+model)
			wantDigests(t, command("snp ovmf.fd --vcpus 2 --vcpu-type "+strings.TrimSuffix(model, "-v3")+"-"+version), want)
		}
	}
}

func TestSNPMatchFindsRealProcessors(t *testing.T) {
	// By sev-snp-measure, for family, model and stepping 25, 17, 1 and 26, 2, 1.
	const genoa = "d724f9b53d2e7a0562ac6b91e16fe100d152d188eb5fa41a319d4f37d136b8e36424bfc10ff54173db8442cbd335579b"
	const turin = "552691e5ada174ea405e3e0de2f62eac22c1f26f3db9ab2660fe2af3a7ddeee0582e7cc2f04694f97221f239a3908d18"
	for digest, want := range map[string]string{
		genoa: "--vcpus 4 --vcpu-sig 0xa10f11 ",
		turin: "--vcpus 2 --vcpu-sig 0xb00f21 ",
		vectorFor(t, "0xaa0f02 --vcpu-type EPYC"): "--vcpus 2 --vcpu-sig 0xaa0f02 ",
	} {
		if got := measured(t, command("snp ovmf.fd --match "+digest)).Values[0].Display; !strings.HasPrefix(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
