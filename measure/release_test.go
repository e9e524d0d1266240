package measure_test

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
)

func released(t *testing.T, name, line string) map[string]manifest.Measurement {
	t.Helper()
	measurements, _, err := measure.ForRelease(t.Context(), name, command(line))
	if err != nil {
		t.Fatal(err)
	}
	return measurements
}

// guestPaths turns "FILE INPUT=FILE" into the paths that Again takes.
func guestPaths(line string) map[string]string {
	paths := map[string]string{}
	for word := range strings.FieldsSeq(line) {
		name, file, named := strings.Cut(word, "=")
		if !named {
			name, file = "", word
		}
		paths[name] = filepath.Join(guestData, file)
	}
	return paths
}

func TestReleaseKeysAndStoreNames(t *testing.T) {
	for _, c := range []struct {
		name, line string
		want       map[string]string // key to Reference
	}{
		{"x", "binary kernel", map[string]string{"x": ""}},
		{"x", milan, map[string]string{"x": ""}},
		{"x", milan + " --vcpus 1-2", map[string]string{"x/EPYC-Milan/1": "x", "x/EPYC-Milan/2": "x"}},
		{"x", "snp ovmf.fd --vmm-type gce --vcpus 2,4", map[string]string{"x/2": "x", "x/4": "x"}},
		{"x", "pcr11 uki.efi --phase :,ready,:ready", map[string]string{"x/:": "x", "x/ready": "x"}},
		{"rtmr", "rtmr ccel.bin --register 1-2", map[string]string{"rtmr/rtmr_1": "rtmr_1", "rtmr/rtmr_2": "rtmr_2"}},
		{"rtmr", "rtmr ccel.bin --register 1", map[string]string{"rtmr/rtmr_1": "rtmr_1"}},
		{"pcrs", "pcrs podvm.json", map[string]string{"pcrs/pcr03": "pcr03", "pcrs/pcr11": "pcr11"}},
		{"snp", "pcrs podvm.json", map[string]string{"snp/pcr03": "snp_pcr03", "snp/pcr11": "snp_pcr11"}},
		{"tpm_pcr11", "pcrs podvm.json --register 11", map[string]string{"tpm_pcr11": ""}},
	} {
		got := map[string]string{}
		for key, m := range released(t, c.name, c.line) {
			got[key] = m.Reference
		}
		if !maps.Equal(got, c.want) {
			t.Errorf("%s as %s: got %v, want %v", c.line, c.name, got, c.want)
		}
	}
}

func TestReleaseRecordsNoPathOrAction(t *testing.T) {
	req := command("snp --mode snp:svsm --vcpus 1 --vcpu-type EPYC --ovmf a --svsm b --vars-file a --dump-vmsa --verbose")
	req.Dir = t.TempDir()
	for name, source := range map[string]string{"a": "ovmf.fd", "b": "svsm.bin"} {
		if err := os.WriteFile(filepath.Join(req.Dir, name), contentOf(t, guestData, source), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	got, _, err := measure.ForRelease(t.Context(), "x", req)
	want := released(t, "x", "snp ovmf.fd --mode snp:svsm --vcpus 1 --vcpu-type EPYC --svsm svsm.bin --vars-size 0x4000")
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v, want %v", got, err, want)
	}
}

func TestReleaseRefusals(t *testing.T) {
	for line, want := range map[string]string{
		"binary kernel --algorithm sha512": "carries only sha256 and sha384",
		"initdata sha512.toml --as digest": "carries only sha256 and sha384",
		milan + " --svsm svsm.bin":         "--svsm is not measured with --mode snp",
		milan + " --match 00":              "measure command only",
		milan + " --output-format base64":  "measure command only",
	} {
		_, _, err := measure.ForRelease(t.Context(), "x", command(line))
		wantErrorWith(t, err, want)
	}
}

// What a release records must be enough to get every value again.
func TestAgainAcceptsEveryVector(t *testing.T) {
	lines := []string{milan + " --vcpus 1-220 --vcpu-type EPYC-Genoa --kernel kernel --append a,b"}
	for _, v := range guestVectors(t) {
		if len(v.Want[0]) <= 96 {
			lines = append(lines, v.Args)
		}
	}
	for _, line := range lines {
		req := command(line)
		files := req.Path
		for _, name := range []string{"ovmf", "kernel", "initrd", "svsm"} {
			if req.Flags[name] != nil {
				files += " " + name + "=" + req.Flags[name][0]
			}
		}
		payload, err := (&manifest.Manifest{Measurements: released(t, "x", line)}).Marshal()
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		parsed, err := manifest.Parse(payload)
		if err != nil {
			t.Fatalf("%s: %v", line, err)
		}
		if err := again(t, parsed.Measurements, guestPaths(files)); req.Flags["snp-ovmf-hash"] != nil {
			wantMismatch(t, err, "for another firmware") // the vector's hash is of no file at hand
		} else if err != nil {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func TestAgainChecksEveryValue(t *testing.T) {
	recorded := released(t, "x", milan+" --vcpus 1-3 --vcpu-type EPYC")
	for key, m := range recorded {
		edited := maps.Clone(recorded)
		m.Value = strings.Repeat("0", 96)
		edited[key] = m
		wantMismatch(t, again(t, edited, guestPaths("ovmf.fd")), "the release says "+key+" is")
	}
}

func wantMismatch(t *testing.T, err error, text string) {
	t.Helper()
	wantErrorWith(t, err, text)
	if reason := fault.Reason(err); reason != "artifact-mismatch" {
		t.Errorf("got reason %q for %v", reason, err)
	}
}

func TestAgainWithOtherFiles(t *testing.T) {
	const boot = milan + " --vcpus 4 --kernel kernel --initrd initrd"
	for _, c := range []struct{ line, files, mismatch, misuse string }{
		{line: "initdata sha512.toml", files: "sha512.b64"},
		{line: "policy agent-policy.b64", files: "file=agent-policy.txt"},
		{line: "uki uki.json", files: "uki.efi"},

		{line: "binary kernel", files: "initrd", mismatch: "initrd measures sha256:"},
		{line: "uki uki.json", files: "uki-signed.efi", mismatch: "measures sha384:"},
		{line: "uki uki.json", files: "kernel", mismatch: "is no PE image"},
		{line: "uki uki.efi", files: "uki.json", mismatch: "is not the file that x was measured from"},
		{line: "pcr11 uki.efi", files: "uki-signed.efi", mismatch: "is not the uki"},
		{line: "mrtd ovmf.fd", files: "kernel", mismatch: "is not the firmware"},
		{line: boot, files: "ovmf.fd kernel=kernel initrd=kernel", mismatch: "kernel is not the initrd"},

		{line: boot, files: "ovmf.fd", misuse: "add --artifact x.initrd=PATH --artifact x.kernel=PATH"},
		{line: boot, files: "kernel=kernel initrd=initrd", misuse: "add --artifact x.ovmf=PATH"},
		{line: boot, files: "ovmf.fd kernel=absent initrd=initrd", misuse: "no such file"},
		{line: milan, files: "ovmf.fd kernel=kernel", misuse: `without an input "kernel"`},
		{line: milan, files: "ovmf.fd ovmf=svsm.bin", misuse: "the same input"},
		{line: "rtmr ccel.bin", files: "", misuse: "add --artifact x.event-log=PATH"},
	} {
		t.Run(c.line+" with "+c.files, func(t *testing.T) {
			switch err := again(t, released(t, "x", c.line), guestPaths(c.files)); {
			case c.mismatch != "":
				wantMismatch(t, err, c.mismatch)
			case c.misuse != "":
				wantErrorWith(t, err, c.misuse)
				if status := fault.Status(err); status != fault.StatusBadInput {
					t.Errorf("got status %d", status)
				}
			case err != nil:
				t.Error(err)
			}
		})
	}
}

func TestAgainDistrustsTheManifest(t *testing.T) {
	for want, edit := range map[string]func(*manifest.Measurement){
		`"kernel" is no parameter`:    func(m *manifest.Measurement) { m.Parameters["kernel"] = "secret" },
		`"dump-vmsa" is no parameter`: func(m *manifest.Measurement) { m.Parameters["dump-vmsa"] = "true" },
		`"match" is no parameter`:     func(m *manifest.Measurement) { m.Parameters["match"] = m.Value },
		`"novel" is no parameter`:     func(m *manifest.Measurement) { m.Parameters["novel"] = "1" },
		`"append" is no input`:        func(m *manifest.Measurement) { m.Inputs["append"] = m.Inputs["ovmf"] },
		"exactly one value":           func(m *manifest.Measurement) { m.Parameters["vcpus"] = "1-2" },
		"newer rvctl":                 func(m *manifest.Measurement) { m.Kind = "novel" },
	} {
		m := released(t, "x", milan)["x"]
		edit(&m)
		wantErrorWith(t, again(t, map[string]manifest.Measurement{"x": m}, guestPaths("ovmf.fd")), want)
	}
	wantErrorWith(t, again(t, nil, guestPaths("ovmf.fd")), "no measurement")
}

func TestAgainWithoutKind(t *testing.T) {
	bare := func(line string) map[string]manifest.Measurement {
		m := released(t, "x", line)["x"]
		return map[string]manifest.Measurement{"x": {Algorithm: m.Algorithm, Value: m.Value}}
	}
	for line, file := range map[string]string{
		"binary kernel": "kernel", "uki uki.efi": "uki.efi", "uki uki.json": "uki.json", "model-dir .": ".",
	} {
		if err := again(t, bare(line), guestPaths(file)); err != nil {
			t.Errorf("%s: %v", line, err)
		}
		wantMismatch(t, again(t, bare(line), guestPaths("pe32.efi")), "as binary or ")
		wantMismatch(t, again(t, bare(line), guestPaths("initrd")), "as binary, but")
	}

	// A file that only quotes a program's digest is not that program.
	recorded := bare("binary kernel")
	quote := bytes.ReplaceAll([]byte(`{"measurement.uki.SHA-256": ["V"]}`), []byte("V"), []byte(recorded["x"].Value))
	wantMismatch(t, again(t, recorded, map[string]string{"": fileWith(t, quote)}), "as binary")
}

func again(t *testing.T, recorded map[string]manifest.Measurement, paths map[string]string) error {
	var name string
	for key := range recorded {
		name, _, _ = strings.Cut(key, "/")
	}
	_, err := measure.Again(t.Context(), &manifest.Manifest{Measurements: recorded}, name, paths, nil)
	return err
}
