package measure_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/measure"
)

const milan = "snp ovmf.fd --vcpus 2 --vcpu-type EPYC-Milan"

func TestBadRequests(t *testing.T) {
	for line, want := range map[string]string{
		"binry kernel":                    `did you mean "binary"?`,
		"binary":                          "needs the path of its FILE",
		"binary absent":                   "absent: no such file",
		"binary .":                        "is a folder",
		"binary /dev/zero":                "pipe or device",
		"binary kernel --algorihm sha256": `did you mean "algorithm"?`,
		"binary kernel --algorithm md5":   `unknown --algorithm "md5"`,
		"binary kernel --algorithm a --algorithm b": "takes one value",

		"snp --vcpus 1":                                                   "needs --ovmf",
		"snp ovmf.fd --ovmf ovmf.fd":                                      "given twice",
		"snp ovmf.fd --vcpu-type EPYC":                                    "needs --vcpus",
		"snp ovmf.fd --vcpus 1":                                           "needs --vcpu-type",
		"snp ovmf.fd --vcpus 1 --vcpu-type EPYC-Milano":                   `did you mean "EPYC-Milan"?`,
		"snp ovmf.fd --vcpus 1 --vcpu-family 25":                          "go together",
		"snp kernel --mode snp:ovmf-hash":                                 "no multiple of 4096",
		"snp /dev/null --mode sev":                                        "is empty",
		"snp ovmf.fd --mode sev --dump-vmsa":                              "has no VMSA",
		"snp ovmf-old.fd --mode sev --kernel kernel":                      "cannot measure a kernel",
		"snp svsm.bin --vcpus 2 --vmm-type gce":                           "cannot start a second vCPU",
		milan + " --vcpus 0":                                              "from 1 to 4096",
		milan + " --vcpus 1-4097":                                         "from 1 to 4096",
		milan + " --vcpus 8-4":                                            `not "8-4"`,
		milan + " --vcpus 1,,2":                                           `not ""`,
		milan + " --initrd initrd":                                        "need --kernel",
		milan + " --legacy-fpu yes":                                       "true or false",
		milan + " --guest-features -1":                                    "--guest-features is a number",
		milan + " --snp-ovmf-hash abcd":                                   "96 hex digits",
		milan + " --vcpu-type EPYC --dump-vmsa":                           "takes one --vcpu-type",
		milan + " --match " + strings.Repeat("a", 64):                     "of 48 bytes",
		milan + " --mode snp:svsm --svsm svsm.bin":                        "either --vars-size or --vars-file",
		milan + " --mode snp:svsm --vmm-type ec2":                         "only for --vmm-type QEMU",
		milan + " --mode snp:svsm --svsm ovmf.fd --vars-size 0":           "names no entry point",
		milan + " --mode snp:svsm --svsm svsm.bin --vars-size 4294963200": "leaves room",

		"uki kernel":                                "neither a PE image",
		"uki podvm.json":                            "no measurement.uki",
		"uki uki.json --algorithm sha256":           "has no sha256 digest",
		"pcr11 kernel":                              "not a PE image",
		"pcr11 pe32.efi":                            "give --stub-version",
		"pcr11 pe32.efi --stub-version 257":         "no .linux section",
		"pcr11 uki.efi --stub-version 251":          "does not measure into PCR 11",
		"pcr11 uki.efi --profile 1":                 "no profile 1",
		"pcr11 uki.efi --phase ready,":              "empty item",
		"pcr11 uki-profiles.efi --profile 2":        "no profile 2",
		"pcr11 uki-profiles.efi --dtbauto 0":        "no .dtbauto section",
		"pcr11 uki-boards.efi":                      "give --dtbauto N",
		"pcr11 uki-boards.efi --dtbauto 2":          "from 0 to 1",
		"pcr11 uki-profiles.efi --stub-version 256": "section .cmdline twice",

		"mrtd svsm.bin":                   "no TDVF descriptor",
		"mrtd ovmf.fd --page-order both":  `unknown --page-order "both"`,
		"rtmr kernel":                     "not an event log",
		"rtmr ccel.bin --register 4":      "from 0 to 3",
		"initdata agent-policy.txt":       "not TOML: line 1",
		"initdata /dev/null":              "initdata is empty",
		"initdata sha256.toml --as pcr08": `did you mean "pcr8"?`,
		"policy sha256.toml":              "use the kind initdata",
		"policy sha512.b64":               "use the kind initdata",
		"policy podvm.json":               "neither Rego",
		"policy /dev/null":                "neither Rego",
		"pcrs pcrread.txt --register 4":   "no PCR 4",
		"pcrs pcrread.txt --bank sha1":    "one of: sha256, sha384",
		"pcrs uki.json":                   "holds no PCR values",
		"pcrs sha256.toml":                "line 1 is neither",
		"oci-image nginx:1.27":            "give oci://",
		"oci-image uki.json":              "no image manifest",
	} {
		t.Run(line, func(t *testing.T) { wantBadInput(t, command(line), want) })
	}
}

func wantBadInput(t *testing.T, req measure.Request, want string) {
	t.Helper()
	_, err := measure.Measure(t.Context(), req)
	wantErrorWith(t, err, want)
	if status := fault.Status(err); status != fault.StatusBadInput {
		t.Errorf("got status %d", status)
	}
}

func TestBadDocuments(t *testing.T) {
	digest := strings.Repeat("ab", 32)
	for _, c := range []struct{ kind, text, want string }{
		{"uki", `{"measurement.uki.SHA-384": ["` + digest + `"]}`, "96 hex digits"},
		{"uki", `{"measurement.uki.SHA-256": ["` + digest + `", "` + digest + `"]}`, "exactly one digest"},
		{"uki", `{"measurement.uki.SHA-256": ["` + digest + `"], "measurement.uki.sha256": ["00"]}`, "must stand once"},
		{"uki", `{"measurement.uki.MD5": ["00"]}`, `"md5" is unknown`},
		{"pcrs", "sha256:\n 3 : 0x" + digest[:62], "line 2: PCR 3: a sha256 digest is 64 hex digits"},
		{"pcrs", "sha256:\n 3 : 0x" + digest + "\n 3 : 0x" + strings.Repeat("0", 64), "two values"},
		{"pcrs", "sha256:\n 32: 0x" + digest, "no PCR 32"},
		{"pcrs", " 3 : 0x" + digest, "line 1 is neither"},
		{"pcrs", `{"measurements": {"sha256": {"pcr03": 0}}}`, "64 hex digits"},
		{"initdata", "[data]\nalgorithm = 'sha256'", "names no algorithm"},
		{"initdata", "Algorithm = 'sha256'", "names no algorithm"},
		{"initdata", "algorithm = 'sha-256'", `unknown algorithm "sha-256"`},
		{"initdata", "H4sIAAAAAAAC", "not whole gzip"},
		{"initdata", "\xff\xfea\x00", "save it as UTF-8"},
		{"initdata", "H4sI!", "not base64"},
	} {
		t.Run(c.text, func(t *testing.T) {
			wantBadInput(t, measure.Request{Kind: c.kind, Path: fileWith(t, []byte(c.text))}, c.want)
		})
	}
}

// TestDamagedImages overwrites one field of a good image at a time.
func TestDamagedImages(t *testing.T) {
	const (
		optional = 64 + 24
		sections = optional + 240
		asev     = -0x800
		tdvf     = -0x600
		snp      = "snp ovmf.fd --vcpus 1 --vmm-type gce --kernel kernel"
	)
	for _, c := range []struct {
		line   string
		offset int // from the end, if negative
		value  uint32
		want   string
	}{
		{"uki uki.efi", 0x3c, 1 << 31, "PE header reaches past the end"},
		{"uki uki.efi", 64, 0, "no PE signature"},
		{"uki uki.efi", 64 + 6, 0xffff, "more than 1024 sections"},
		{"uki uki.efi", optional, 0x107, "unknown magic"},
		{"uki uki.efi", optional + 60, 200, "does not cover its section table"},
		{"uki uki.efi", optional + 108, 4, "no certificate entry"},
		{"uki uki.efi", optional + 148, 8, "overlap"},
		{"uki uki.efi", optional + 148, 1 << 31, "certificate table reaches past the end"},
		{"pcr11 uki.efi", sections + 20, 1 << 31, `section ".text" reaches past the end`},
		{snp, -32 - 18 - 2, 17 << 16, "impossible length"},
		{snp, -32 - 18 - 2, 0xffff << 16, "impossible length"},
		{"snp ovmf.fd --vcpus 1 --vmm-type gce", -32 - 16, 0, "no SEV metadata"},
		{snp, asev, 0, "does not start with ASEV"},
		{snp, asev + 8, 2, "has version 2"},
		{snp, asev + 12, 7, "too short for its 7 sections"},
		{snp, asev + 16 + 4, 100, "not made of whole pages"},
		{snp, asev + 16 + 4, 0xfffff000, "more than 4 GiB"},
		{snp, asev + 16 + 8, 5, "unknown type 0x5"},
		{snp, asev + 16 + 4*12 + 4, 0x2000, "not one page"},
		{snp, asev + 16 + 4*12 + 8, 1, "cannot measure a kernel"},
		{"mrtd ovmf.fd", tdvf + 16, 0x2000, "past the end of the file"},
		{"mrtd ovmf.fd", tdvf + 16 + 4, 0x1000, "less data than memory"},
		{"mrtd ovmf.fd", tdvf + 16 + 4, 0x4000, "more data than memory"},
		{"mrtd ovmf.fd", tdvf + 16 + 8, 1, "not made of whole pages"},
		{"mrtd ovmf.fd", tdvf + 16 + 32 + 20, 1 << 20, "more than 4 GiB"},
	} {
		t.Run(c.want, func(t *testing.T) {
			req := command(c.line)
			data := contentOf(t, guestData, req.Path)
			binary.LittleEndian.PutUint32(data[(c.offset+len(data))%len(data):], c.value)
			req.Path = fileWith(t, data)
			wantBadInput(t, req, c.want)
		})
	}
}

func TestWarnings(t *testing.T) {
	for line, want := range map[string]string{
		"binary /dev/null":                                    "is empty",
		"uki uki-unaligned.efi":                               "will pad it",
		"pcr11 uki.efi --phase redy":                          `"redy" is none of systemd's phases`,
		"pcr11 uki.efi --stub-version 257":                    "says that its stub is version 252",
		"pcr11 uki-boards.efi --dtbauto 0":                    "assumes that section .efifw fits",
		"mrtd ovmf.fd":                                        "assumes --page-order single-pass",
		"initdata sha384.toml":                                "cut to 32 bytes",
		milan + " --vmm-type ec2":                             "--vcpu-type has no effect with --vmm-type ec2",
		milan + " --vcpu-sig 1":                               "--vcpu-type has no effect with --vcpu-sig",
		milan + " --guest-features 0x20":                      "lacks bit 0",
		milan + " --snp-ovmf-hash " + strings.Repeat("0", 96): "is not the hash of",

		milan:                                   "",
		"uki uki-signed.efi":                    "",
		"pcr11 uki.efi":                         "",
		"mrtd ovmf.fd --page-order single-pass": "",
		"initdata sha384.toml --as mrconfigid":  "",
	} {
		got := strings.Join(measured(t, command(line)).Warnings, "\n")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got warnings %q, want %q", line, got, want)
		}
	}
}

func TestInitdataIsMeasuredAsItIs(t *testing.T) {
	for _, text := range []string{"\ufeffalgorithm = 'sha256'\n", "algorithm = 'sha256'\r\n"} {
		req := command("initdata --as digest")
		req.Path = fileWith(t, []byte(text))
		wantDigests(t, req, fmt.Sprintf("%x", sha256.Sum256([]byte(text))))
		if got := measured(t, req).Warnings; len(got) != 1 || !strings.Contains(got[0], "measured too") {
			t.Errorf("%q: got warnings %q", text, got)
		}
	}
}

func TestNewerStubWithUnknownSection(t *testing.T) {
	req := command("pcr11 --stub-version 300")
	req.Path = fileWith(t, bytes.Replace(contentOf(t, guestData, "uki.efi"), []byte(".uname"), []byte(".novel"), 1))
	if got := strings.Join(measured(t, req).Warnings, "\n"); !strings.Contains(got, `section ".novel" is left out`) {
		t.Errorf("got warnings %q", got)
	}
}
