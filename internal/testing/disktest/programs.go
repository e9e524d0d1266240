package disktest

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// A Section is a name such as .cmdline, and its content.
type Section struct{ Name, Content string }

// Installed returns a file of a Debian package.
func Installed(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		testkit.Missing(t, "%s is absent; .ci/run lists the Debian packages that tests use", path)
	}
	return data
}

// Systemd returns one of systemd's EFI programs: the installed one, or that in $RVCTL_TEST_SYSTEMD.
func Systemd(t testing.TB, name string) []byte {
	t.Helper()
	return Installed(t, filepath.Join(cmp.Or(os.Getenv("RVCTL_TEST_SYSTEMD"), "/usr/lib/systemd/boot/efi"), name))
}

// Kernel returns Debian's cloud kernel, which has the TPM's driver built in, from where .ci/run unpacks it.
func Kernel(t testing.TB) []byte {
	t.Helper()
	cache, err := os.UserCacheDir()
	testkit.Check(t, err)
	return Installed(t, filepath.Join(cache, "rvctl-test-tools", "vmlinuz-cloud"))
}

// Initrd returns an archive of BusyBox and the files, among which must be init.
func Initrd(t testing.TB, files Files) []byte {
	t.Helper()
	dir := tree(t, files)
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "busybox"), Installed(t, "/bin/busybox"), 0o700)) //nolint:gosec // a program
	cmd := exec.CommandContext(t.Context(), "/bin/sh", "-c", "find . | ./busybox cpio -o -H newc -R 0:0")
	cmd.Dir = dir
	archive, err := cmd.Output()
	testkit.Check(t, err)
	return archive
}

// WithSections adds sections to a PE program with objcopy. A name may stand more than once.
func WithSections(t testing.TB, program []byte, sections ...Section) []byte {
	t.Helper()
	in, out := Write(t, program), Write(t, nil)
	headers := Run(t, "objdump", "-p", in)
	field := func(name string) uint64 {
		return testkit.Must(strconv.ParseUint(regexp.MustCompile(name + `\s+(\w+)`).FindStringSubmatch(headers)[1], 16, 64))
	}
	var add, rename []string
	at := field("ImageBase") + field("SizeOfImage")
	for i, s := range sections {
		at = (at + 0xfff) &^ 0xfff
		unique := fmt.Sprintf(".s%d", i)
		add = append(add, "--add-section", unique+"="+Write(t, []byte(s.Content)), "--change-section-vma", fmt.Sprintf("%s=%#x", unique, at))
		rename = append(rename, "--rename-section", unique+"="+s.Name)
		at += uint64(len(s.Content))
	}
	Run(t, "objcopy", append(add, in, out)...)
	Run(t, "objcopy", append(rename, out)...)
	return Read(t, out)
}

// Signed signs a program with the test key that Debian's OVMF trusts.
func Signed(t testing.TB, program []byte) []byte {
	t.Helper()
	const stem = "/usr/share/ovmf/PkKek-1-snakeoil"
	key, out := Write(t, nil), Write(t, nil)
	Run(t, "openssl", "rsa", "-in", Write(t, Installed(t, stem+".key")), "-passin", "pass:snakeoil", "-out", key)
	Run(t, "sbsign", "--key", key, "--cert", stem+".pem", "--output", out, Write(t, program))
	return Read(t, out)
}

// UTF16 returns text in UTF-16LE.
func UTF16(text string) string {
	return string(testkit.Must(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(text)))))
}

// PE returns an x86-64 image that has the sections and no code.
func PE(sections ...Section) []byte {
	const optionalAt, tableAt, headersSize = 88, 88 + 240, 2048
	le := binary.LittleEndian
	image := make([]byte, headersSize)
	copy(image, "MZ"+strings.Repeat("\x00", 58)+"\x40\x00\x00\x00PE\x00\x00\x64\x86")
	le.PutUint16(image[70:], uint16(len(sections)))
	le.PutUint16(image[84:], tableAt-optionalAt)
	le.PutUint16(image[optionalAt:], 0x20b)
	le.PutUint32(image[optionalAt+60:], headersSize)
	le.PutUint32(image[optionalAt+108:], 16) // data directories
	for i, s := range sections {
		header := image[tableAt+40*i:]
		copy(header, s.Name)
		le.PutUint32(header[8:], uint32(len(s.Content)))
		le.PutUint32(header[16:], uint32(len(s.Content)+7)&^7)
		le.PutUint32(header[20:], uint32(len(image)))
		image = slices.Concat(image, []byte(s.Content), make([]byte, -len(s.Content)&7))
	}
	return image
}
