package measure_test

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
)

const (
	tdxData = "testdata/tdx"
	// tdxGuest, with tdxLine, is the first boot of boots.json.
	tdxGuest = "tdx kernel --initrd initrd --memory 2G --qemu 9.2 --edk2 202411"
	tdxLine  = "console=ttyS0 root=/dev/vda1"
)

type tdxBoot struct {
	Kernel, Initrd, Cmdline, Header, Firmware string

	Memory       int    `json:"memory_mib"`
	InitrdWord   string `json:"initrd_word"`
	BootedWith   string `json:"booted_with"`
	KernelDigest string `json:"kernel_digest"`
	Options      string `json:"load_options_digest"`
	RTMR1        string `json:"rtmr_1"`
	RTMR1Before  string `json:"rtmr_1_without_separator"`
	RTMR2        string `json:"rtmr_2"`
	MRTD         string `json:"mr_td_two_pass"`
}

type tdxVectors struct {
	Inputs   map[string]string `json:"inputs_sha256"`
	Firmware map[string]struct{ SHA256 string }
	Boots    []tdxBoot
	Dstack   []tdxBoot `json:"dstack_mr"`
}

func readTDXVectors(t testing.TB, path ...string) (v tdxVectors) {
	t.Helper()
	if err := json.Unmarshal(contentOf(t, path...), &v); err != nil || len(v.Boots) == 0 {
		t.Fatalf("no boots: %v", err)
	}
	return v
}

func tdxCommand(line string, cmdlines ...string) measure.Request {
	req := command(line)
	if req.Dir = tdxData; cmdlines != nil {
		req.Flags["append"] = cmdlines
	}
	return req
}

func byLabel(result *measure.Result) map[string]string {
	values := map[string]string{}
	for _, v := range result.Values {
		values[v.Label] = v.Digest
	}
	return values
}

func (b tdxBoot) values(t *testing.T, dir, flags string) map[string]string {
	t.Helper()
	if b.Initrd != "" {
		flags += " --initrd " + b.Initrd
	}
	req := tdxCommand(fmt.Sprintf("tdx --kernel %s --memory %dM %s", b.Kernel, b.Memory, flags), b.Cmdline)
	req.Dir = dir
	return byLabel(measured(t, req))
}

func checkTDXBoots(t *testing.T, dir string, boots []tdxBoot) {
	for i, b := range boots {
		var qemu, edk2 string
		if _, err := fmt.Sscanf(strings.ReplaceAll(b.BootedWith, ",", ""), "QEMU %s OVMF %s", &qemu, &edk2); err != nil {
			t.Fatal(err)
		}
		byHand, byVersion := "--kernel-header "+b.Header+" --initrd-option "+b.InitrdWord, b.RTMR1
		if edk2 < "2024.11" {
			byVersion = b.RTMR1Before
		}
		for flags, rtmr1 := range map[string]string{
			byHand + " --separator rtmr1": b.RTMR1, byHand + " --separator rtmr0": b.RTMR1Before, "--qemu " + qemu + " --edk2 " + edk2: byVersion,
		} {
			want := map[string]string{"rtmr_1": rtmr1, "rtmr_2": b.RTMR2, "tdvfkernel": b.KernelDigest}
			if b.Options != "" {
				want["tdvfkernelparams"] = b.Options
			}
			if got := b.values(t, dir, flags); !maps.Equal(got, want) {
				t.Errorf("boot %d with %s: got %v, want %v", i, flags, got, want)
			}
		}
	}
}

func TestTDXBoots(t *testing.T) {
	checkTDXBoots(t, tdxData, readTDXVectors(t, tdxData, "boots.json").Boots)
}

func TestOutsideTDXVectors(t *testing.T) {
	all, dir := readTDXVectors(t, testkit.Data(t, "tdx-predict/tdx-vectors.json")), t.TempDir()
	if out, err := exec.CommandContext(t.Context(), testkit.Tool(t, "python3"), testkit.Data(t, "tdx-predict/make-inputs.py"), dir).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	for name, want := range all.Inputs {
		if got := fmt.Sprintf("%x", sha256.Sum256(contentOf(t, dir, name))); got != want {
			t.Fatalf("%s is not the input of the vectors", name)
		}
	}
	checkTDXBoots(t, dir, all.Boots)

	const host = "--qemu 8.2 --edk2 202411 --page-order two-pass"
	for i, b := range all.Dstack {
		if got := b.values(t, dir, host); got["rtmr_1"] != b.RTMR1 || got["rtmr_2"] != b.RTMR2 {
			t.Errorf("answer %d of dstack-mr: got %v, want %s and %s", i, got, b.RTMR1, b.RTMR2)
		}
	}
	t.Run("mr_td", func(t *testing.T) {
		const firmware = "/usr/share/ovmf/OVMF.fd"
		installed, err := measure.Measure(t.Context(), command("binary "+firmware))
		if err != nil {
			testkit.Missing(t, "Debian's package ovmf: %v", err)
		}
		answers := slices.DeleteFunc(all.Dstack, func(b tdxBoot) bool { return all.Firmware[b.Firmware].SHA256 != installed.Values[0].Digest })
		if len(answers) == 0 {
			t.Skipf("the vectors are for other builds than %s", firmware)
		}
		for _, b := range answers {
			if got := b.values(t, dir, host+" --firmware "+firmware)["mr_td"]; got != b.MRTD {
				t.Errorf("got %s, want %s", got, b.MRTD)
			}
		}
	})
}

func TestTDXGivesTheMRTDOfItsFirmware(t *testing.T) {
	found := 0
	for _, v := range guestVectors(t) {
		if flags, ok := strings.CutPrefix(v.Args, "mrtd "); ok {
			found++
			wantDigests(t, tdxCommand(tdxGuest+" --value mr_td --firmware ../guest/"+flags), v.Want...)
		}
	}
	if found == 0 {
		t.Error("no vector of the kind mrtd")
	}
}

func TestTDXLists(t *testing.T) {
	boots := readTDXVectors(t, tdxData, "boots.json").Boots
	plain, small := boots[0], boots[1]
	vga := boots[slices.IndexFunc(boots, func(b tdxBoot) bool { return strings.Contains(b.Cmdline, "vga=") })]
	got := byLabel(measured(t, tdxCommand(tdxGuest+" --memory 1GiB,2048m", tdxLine, vga.Cmdline, tdxLine)))
	for label, want := range map[string]string{
		"rtmr_1:memory=2G,append=1": plain.RTMR1, "rtmr_1:memory=1G,append=1": small.RTMR1, "rtmr_1:memory=2G,append=2": vga.RTMR1,
		"rtmr_2:memory=1G,append=1": plain.RTMR2, "rtmr_2:memory=1G,append=2": vga.RTMR2,
	} {
		if got[label] != want {
			t.Errorf("%s is %q, want %s", label, got[label], want)
		}
	}
	if len(got) != 16 {
		t.Errorf("got %d values for four combinations", len(got))
	}
	got = byLabel(measured(t, tdxCommand(tdxGuest+" --vcpus 1-2 --value rtmr_2", "console=ttyS0 root=/dev/vda{vcpus}")))
	if len(got) != 2 || got["rtmr_2:vcpus=1"] != plain.RTMR2 || got["rtmr_2:vcpus=2"] == plain.RTMR2 {
		t.Errorf("got %v", got)
	}
	// Commas and spaces belong to the text.
	options := sha512.Sum384([]byte(" \x00a\x00,\x00b\x00\x00\x00"))
	wantDigests(t, tdxCommand("tdx kernel --qemu 9.2 --edk2 202411 --value tdvfkernelparams", " a,b"), hex.EncodeToString(options[:]))
}

func TestTDXVersionsDecide(t *testing.T) {
	for versions, want := range map[string]string{
		"--qemu 9.2.4 --edk2 202508":                      "patched before rtmr1",
		"--qemu 10.1 --edk2 202411":                       "patched after rtmr1",
		"--qemu 10.1 --edk2 edk2-stable202505":            "unpatched after rtmr1",
		"--qemu 10.2 --edk2 202408":                       "unpatched after rtmr0",
		"--qemu 11.0 --edk2 202502 --separator rtmr0":     "unpatched after rtmr0",
		"--qemu 8.2 --edk2 202402 --initrd-option before": "patched before rtmr0",
	} {
		p := measured(t, tdxCommand("tdx kernel --initrd initrd --memory 2G "+versions)).Values[0].Parameters
		if got := p["kernel-header"] + " " + p["initrd-option"] + " " + p["separator"]; got != want {
			t.Errorf("%s: got %s, want %s", versions, got, want)
		}
	}
}

func TestTDXRefusals(t *testing.T) {
	const files, host = "tdx kernel --initrd initrd --memory 2G ", " --qemu 9.2 --edk2 202411"
	for line, want := range map[string]string{
		files:                               "give --qemu VERSION and --edk2 YYYYMM",
		files + "--edk2 202411":             "what they decide: --kernel-header patched|unpatched",
		files + "--qemu 10.0 --edk2 202501": "add --kernel-header patched|unpatched",
		files + "--qemu 9.0 --edk2 202409":  "add --separator rtmr0|rtmr1",
		files + "--qemu 9.0 --edk2 202506":  "add --initrd-option after|before",
		files + "--qemu 10 --edk2 202411":   "--qemu is a release such as",
		files + "--qemu 10.1.50":            "--qemu is a release such as", // a snapshot on the way to 10.2
		files + "--qemu 9.2 --edk2 202413":  "--edk2 is the year and month",
		files + "--qemu 8.2 --edk2 202411 --firmware ../guest/ovmf.fd": "add --page-order",

		tdxGuest + " --separator rtmr2":                    "--separator",
		tdxGuest + " --memory 2048":                        "with the unit M, G or T",
		tdxGuest + " --memory 9999999T":                    "with the unit M, G or T",
		tdxGuest + " --vcpus 2":                            "go together",
		tdxGuest + " --append {vcpus}":                     "go together",
		tdxGuest + " --append {vcpus} --vcpus 1-513":       "limit of 512 combinations",
		tdxGuest + " --append a\x00":                       "without a NUL",
		tdxGuest + " --append vga=0b1":                     "as a video mode",
		tdxGuest + " --append novga=65536":                 "as a video mode",
		tdxGuest + " --value mr_td":                        "needs --firmware",
		tdxGuest + " --value rtmr_0":                       `"rtmr_0"`,
		"tdx kernel --initrd initrd" + host:                "give --memory",
		"tdx kernel --value tdvfkernelparams" + host:       "has no tdvfkernelparams",
		"tdx initrd" + host:                                "initrd: has no Linux setup header",
		"tdx ../guest/uki.efi" + host:                      "is a UKI",
		"tdx kernel --memory 2G --initrd /dev/null" + host: "is empty",

		"tdx kernel --memory 1M --initrd " + fileWith(t, make([]byte, 1<<20)) + host: "does not fit in a guest of 1 MiB",
		"tdx " + fileWith(t, contentOf(t, tdxData, "kernel")[:0x2800]) + host:        "may be cut off",
	} {
		_, err := measure.Measure(t.Context(), tdxCommand(line))
		wantErrorWith(t, err, want)
	}
}

func TestTDXWarnsOfAKernelThatMeasuresNothing(t *testing.T) {
	for version, want := range map[string]string{
		"5.15.0-91-generic (buildd)": "is Linux 5.15", "6.8.12": "is Linux 6.8", "6.9.0": "", "6.12.3+": "", "7.0.0": "", "unknown": "states no version",
	} {
		kernel := contentOf(t, tdxData, "kernel")
		kernel[0x20f] = 0x02 // so the text is at 0x400
		copy(kernel[0x400:], version)
		got := strings.Join(measured(t, tdxCommand("tdx "+fileWith(t, kernel)+" --qemu 9.2 --edk2 202411")).Warnings, "\n")
		if !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%s: got %q, want %q", version, got, want)
		}
	}
}

func TestTDXInARelease(t *testing.T) {
	plain := readTDXVectors(t, tdxData, "boots.json").Boots[0]
	measurements, _, err := measure.ForRelease(t.Context(), "guest", tdxCommand(tdxGuest+" --memory 1G", tdxLine, "a,b vga=ask", ""))
	testkit.Check(t, err)
	both := sha512.Sum384(testkit.Must(hex.DecodeString(plain.RTMR1 + plain.RTMR2)))
	for name, want := range map[string]string{"rtmr_1": plain.RTMR1, "tdvfkernelparams": plain.Options, "tdx_combination": hex.EncodeToString(both[:])} {
		if m := measurements["guest/"+name+":memory=2G,append=1"]; m.Reference != name || m.Value != want {
			t.Errorf("%s: got %+v, want %s", name, m, want)
		}
	}

	m := testkit.Must(manifest.Parse(testkit.Must((&manifest.Manifest{Measurements: measurements}).Marshal())))
	again := func(initrd string) error {
		_, err := measure.Again(t.Context(), m, "guest", map[string]string{"": filepath.Join(tdxData, "kernel"), "initrd": filepath.Join(tdxData, initrd)}, nil)
		return err
	}
	testkit.Check(t, again("initrd"))
	if err := again("kernel"); fault.Reason(err) != "artifact-mismatch" {
		t.Errorf("another initrd: %v", err)
	}
	for key, good := range maps.Clone(m.Measurements) {
		bad := good
		bad.Value = strings.Repeat("11", 48)
		m.Measurements[key] = bad
		if err := again("initrd"); fault.Reason(err) != "artifact-mismatch" {
			t.Errorf("another value of %s: %v", key, err)
		}
		m.Measurements[key] = good
	}
}

func FuzzTDXKernel(f *testing.F) {
	f.Add(contentOf(f, tdxData, "kernel"), "quiet vga=0x317")
	f.Fuzz(func(t *testing.T, kernel []byte, cmdline string) {
		req := tdxCommand("tdx - --initrd ../guest/initrd --memory 1G --qemu 9.2 --edk2 202411", cmdline)
		req.Stdin = bytes.NewReader(kernel)
		if result, err := measure.Measure(t.Context(), req); err == nil && len(result.Values) != 4 {
			t.Errorf("got %+v", result.Values)
		}
	})
}

func FuzzTDXFlags(f *testing.F) {
	f.Add("2G,1024M", "10.1.2", "2025.02")
	f.Fuzz(func(t *testing.T, memory, qemu, edk2 string) {
		req := tdxCommand("tdx kernel --initrd ../guest/initrd")
		req.Flags["memory"], req.Flags["qemu"], req.Flags["edk2"] = []string{memory}, []string{qemu}, []string{edk2}
		first, err := measure.Measure(t.Context(), req)
		if err != nil {
			return
		}
		// The parameters must give the value again.
		req = tdxCommand("tdx kernel --initrd ../guest/initrd")
		for name, value := range first.Values[0].Parameters {
			req.Flags[name] = []string{value}
		}
		wantDigests(t, req, first.Values[0].Digest)
	})
}
