package main

import (
	"bytes"
	"encoding/json"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/disktest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/internal/testing/testserver"
	"github.com/rvctl/rvctl/measure"
)

const bootFile = "EFI/BOOT/BOOTX64.EFI"

func section(name, content string) disktest.Section {
	return disktest.Section{Name: name, Content: content}
}

func bootableUKI(t *testing.T, options string, more ...disktest.Section) []byte {
	t.Helper()
	return disktest.WithSections(t, disktest.Systemd(t, "linuxx64.efi.stub"), append([]disktest.Section{
		section(".osrel", "ID=demo\nNAME=Demo\nVERSION_ID=1\n"),
		section(".cmdline", options),
		section(".uname", "6.1-demo"),
		section(".initrd", string(testserver.GuestInitrd(t))+"\x00"), // of a size that needs padding
		section(".linux", string(disktest.Kernel(t))),
	}, more...)...)
}

// addon returns one that the stub under test can load. Stub 252 has none, and must pass over any file.
func addon(t *testing.T, sections ...disktest.Section) []byte {
	t.Helper()
	base := "addonx64.efi.stub"
	if stubVersion(t) < 254 {
		base = "linuxx64.efi.stub"
	}
	return disktest.WithSections(t, disktest.Systemd(t, base), sections...)
}

func stubVersion(t *testing.T) int {
	t.Helper()
	found := regexp.MustCompile(`LoaderInfo: systemd-stub (\d+)`).FindSubmatch(disktest.Systemd(t, "linuxx64.efi.stub"))
	return testkit.Must(strconv.Atoi(string(found[1])))
}

func shimFile(t *testing.T, name string) []byte { return disktest.Installed(t, "/usr/lib/shim/"+name) }

// wantGuestsPCRs boots an image, and holds rvctl to the guest's registers and to its log.
func wantGuestsPCRs(t *testing.T, image string, machine testserver.Machine, flags ...string) *testserver.Guest {
	t.Helper()
	u, guest := newUser(t), testserver.Boot(t, image, machine)
	u.write("log", string(guest.Log))
	var result measure.Result
	testkit.Check(t, json.Unmarshal([]byte(u.succeeds(slices.Concat([]string{"measure", "disk", image, "--phase", ":", "--json", "--compare", "log"}, flags)...)), &result))
	var registers []int
	for _, v := range result.Values {
		n := testkit.Must(strconv.Atoi(v.Parameters["register"]))
		if registers = append(registers, n); v.Digest != guest.PCRs[n] {
			t.Errorf("PCR %d is predicted as %s, but the guest has %s", n, v.Digest, guest.PCRs[n])
		}
	}
	want := []int{3, 4, 9, 11, 12, 13}
	if stubVersion(t) >= 259 {
		want = slices.Delete(want, 2, 3)
	}
	if !slices.Equal(registers, want) {
		t.Errorf("got the PCRs %v, want %v", registers, want)
	}
	return guest
}

func TestBootBehindShimsFallback(t *testing.T) {
	t.Parallel()
	const uki = "EFI/Linux/0123abcd-6.1.0+3-1.efi"
	files := disktest.Files{
		bootFile:                    shimFile(t, "shimx64.efi"),
		"EFI/BOOT/fbx64.efi":        shimFile(t, "fbx64.efi"),
		"EFI/demo/shimx64.efi":      shimFile(t, "shimx64.efi"),
		"EFI/demo/BOOTX64.CSV":      []byte(disktest.UTF16("\ufeffshimx64.efi,demo,\\" + strings.ReplaceAll(uki, "/", `\`) + " " + testserver.GuestOptions + "  passed=é ,UKI\r\n")),
		uki:                         bootableUKI(t, testserver.GuestOptions, section(".pcrsig", "{}\x00"), section(".pcrpkey", "a key")),
		"loader/credentials/g.cred": []byte("global"),
		"loader/addons/g.addon.efi": addon(t, section(".cmdline", " global=1\n"), section(".initrd", "\x00\x00\x00\x00\x00"), section(".ucode", "\x00\x00")),
		"loader/extensions/g.raw":   []byte("global extension"),
	}
	// Only one of the two is the stub's, by its version.
	for _, folder := range []string{uki + ".extra.d/", "EFI/Linux/0123abcd-6.1.0.efi.extra.d/"} {
		maps.Copy(files, disktest.Files{
			folder + "a.cred": nil, folder + "Z.CRED": []byte(folder), folder + ".hidden.cred": []byte("h"), folder + "é.cred": []byte("e"),
			folder + "folder.cred/x": []byte("x"), folder + "x.raw": []byte("sysext"), folder + "UP.raw": []byte("up"), folder + "y.confext.raw": []byte("confext"),
			folder + "a.addon.efi":     addon(t, section(".cmdline", "a=1 \n"), section(".uname", "6.1")),
			folder + "blank.addon.efi": addon(t, section(".cmdline", "\n"), section(".ucode", "\x00\x00\x00")),
			folder + "other.addon.efi": addon(t, section(".cmdline", "no=1"), section(".uname", "6.1\x00")),
			folder + "z.addon.efi":     addon(t, section(".cmdline", "z=1")),
		})
	}
	image := disktest.Convert(t, disktest.Disk(t, 0, disktest.ESP(t, 16, files)), disktest.FixedVHD...)
	wantGuestsPCRs(t, image, testserver.Machine{Format: "vpc"})
}

func menuFiles(t *testing.T) disktest.Files {
	t.Helper()
	var profiles []disktest.Section
	conf := "timeout 0\n"
	if stubVersion(t) >= 257 {
		profiles = []disktest.Section{section(".profile", "ID=a\n"), section(".profile", "ID=b\n"), section(".cmdline", testserver.GuestOptions+" b=1")}
		conf += "default demo.efi@b\n"
	}
	return disktest.Files{
		"EFI/Linux/demo.efi":                     bootableUKI(t, " "+testserver.GuestOptions+"\tuntidy=1 \n", profiles...),
		"EFI/Linux/demo.efi.extra.d/a.addon.efi": addon(t, section(".cmdline", "a=1")),
		"loader/loader.conf":                     []byte(conf),
	}
}

func signAll(t *testing.T, files disktest.Files) {
	t.Helper()
	for name, content := range files {
		if bytes.HasPrefix(content, []byte("MZ")) {
			files[name] = disktest.Signed(t, content)
		}
	}
}

func TestBootBehindSystemdBootWithSecureBoot(t *testing.T) {
	t.Parallel()
	files := menuFiles(t)
	files[bootFile] = disktest.Systemd(t, "systemd-bootx64.efi")
	signAll(t, files)
	wantGuestsPCRs(t, disktest.Disk(t, 0, disktest.ESP(t, 12, files)), testserver.Machine{SecureBoot: true}, "--secure-boot")
}

// TestBootBehindBothLoaders is for trying another version of systemd, and costs CI two more boots for little.
func TestBootBehindBothLoaders(t *testing.T) {
	if os.Getenv("RVCTL_TEST_SYSTEMD") == "" {
		t.Skip("set RVCTL_TEST_SYSTEMD to a folder with systemd's EFI programs")
	}
	for _, secure := range []bool{false, true} {
		t.Run("secure-boot="+strconv.FormatBool(secure), func(t *testing.T) {
			files := menuFiles(t)
			files[bootFile], files["EFI/BOOT/grubx64.efi"] = shimFile(t, "shimx64.efi"), disktest.Systemd(t, "systemd-bootx64.efi")
			if secure {
				signAll(t, files)
			}
			image := disktest.Disk(t, 0, disktest.ESP(t, 16, files))
			wantGuestsPCRs(t, image, testserver.Machine{SecureBoot: secure}, "--secure-boot="+strconv.FormatBool(secure))
		})
	}
}

func TestBootFromImageToVerdict(t *testing.T) {
	t.Parallel()
	root, hashes, rootHash := disktest.Verity(t, bytes.Repeat([]byte("root"), 1<<18))
	uki := bootableUKI(t, testserver.GuestOptions+" debug_shell=0 roothash="+rootHash)
	build := func(uki []byte) string {
		raw := disktest.Disk(t, 0, disktest.ESP(t, 32, disktest.Files{bootFile: uki}), root, hashes)
		return disktest.Convert(t, raw, "-O", "qcow2", "-c")
	}
	image, altered := build(uki), build(bytes.Replace(uki, []byte("debug_shell=0"), []byte("debug_shell=1"), 1))

	u := newUser(t)
	u.write("r.yaml", "release: {id: podvm, version: \"1\"}\nartifacts:\n  - {name: tpm, kind: disk, path: "+image+"}\n")
	u.succeeds("release", "--home", "publisher", "-f", "r.yaml", "-o", "out", "--push", "oci-layout://repository")
	u.succeeds("trust", "export", "--home", "publisher", "trust")
	u.succeeds("sync", "--trust", "trust/trust.yaml", "oci-layout://repository")
	verify := []string{"verify", "--trust", "trust/trust.yaml", "out/release-manifest.trustee-bundle.json", "--artifact"}
	u.succeeds(append(verify, "tpm="+image)...)
	u.refuses("artifact-mismatch", append(verify, "tpm="+altered)...)

	appraise := func(guest *testserver.Guest) []string {
		u.write("evidence.json", string(guest.Evidence))
		u.write("key.pem", string(guest.Key))
		u.write("log", string(guest.Log))
		return []string{"appraise", "--tee", "tpm", "--evidence", "evidence.json", "--evidence-key", "key.pem", "--runtime-raw", testserver.GuestNonce, "--explain"}
	}
	var guests [2]*testserver.Guest
	var boots sync.WaitGroup
	for i, path := range []string{image, altered} {
		boots.Go(func() {
			t.Run("guest", func(t *testing.T) { guests[i] = wantGuestsPCRs(t, path, testserver.Machine{Format: "qcow2"}) })
		})
	}
	if boots.Wait(); slices.Contains(guests[:], nil) {
		return // and the subtest has said why
	}
	u.exits(0, "cpu0 is affirming", appraise(guests[0])...)

	args := appraise(guests[1])
	for _, text := range []string{"tpm_pcr04: mismatch", "tpm_pcr11: mismatch", "tpm_pcr12: match", "--compare EVENT_LOG"} {
		u.exits(1, text, args...)
	}
	u.exits(1, "in pcr11: ", "measure", "disk", image, "--register", "11,12", "--compare", "log")
	u.exits(1, "but section .cmdline gives", "measure", "disk", image, "--register", "11,12", "--compare", "log")
}
