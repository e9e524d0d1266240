// Package disktest builds disk images with Debian's tools: sfdisk, mkfs.vfat, mtools, veritysetup and qemu-img.
package disktest

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// Types of partition.
const (
	TypeESP        = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b"
	TypeRoot       = "4f68bce3-e8cd-4db1-96e7-fbcaf984b709"
	TypeRootVerity = "2c7357ed-ebd2-46d9-aec1-23d437ec2bf5"
	TypeLinux      = "0fc63daf-8483-4772-8e79-3d69d8477de4"
)

// Start is the offset of the first partition. Each one starts at the next multiple of it.
const Start = 1 << 20

// Files holds content by path.
type Files map[string][]byte

// A Partition is a file with its content, and its GUIDs. ID may be empty.
type Partition struct{ Path, Type, ID string }

// Run returns what an installed program prints.
func Run(t testing.TB, tool string, args ...string) string {
	t.Helper()
	return run(t, exec.CommandContext(t.Context(), testkit.Tool(t, tool), args...))
}

func run(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

// Write returns the path of a new file.
func Write(t testing.TB, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	testkit.Check(t, os.WriteFile(path, data, 0o600))
	return path
}

// Read returns a file's content.
func Read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	testkit.Check(t, err)
	return data
}

// tree writes files into a new folder, and returns that.
func tree(t testing.TB, files Files) string {
	t.Helper()
	dir := t.TempDir()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		path := filepath.Join(dir, name)
		testkit.Check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		testkit.Check(t, os.WriteFile(path, files[name], 0o700)) //nolint:gosec // some are programs
	}
	return dir
}

// ESP returns an EFI system partition with FAT12, FAT16 or FAT32, and some room to spare.
func ESP(t testing.TB, bits int, files Files) Partition {
	t.Helper()
	path, dir := filepath.Join(t.TempDir(), "esp"), tree(t, files)
	kibibytes := map[int]int{12: 1024, 16: 9 << 10, 32: 34 << 10}[bits]
	for _, content := range files {
		kibibytes += (len(content)>>10 + 16) * 5 / 4
	}
	sectorsPerCluster := map[int]string{12: "16", 16: "4", 32: "1"}[bits]
	Run(t, "mkfs.vfat", "-F", strconv.Itoa(bits), "-s", sectorsPerCluster, "-n", "ESP", "-C", path, strconv.Itoa(kibibytes))
	for _, top := range testkit.Must(os.ReadDir(dir)) {
		cmd := exec.CommandContext(t.Context(), testkit.Tool(t, "mcopy"), "-s", "-i", path, filepath.Join(dir, top.Name()), "::")
		cmd.Env = append(os.Environ(), "LC_ALL=C.UTF-8")
		run(t, cmd)
	}
	return Partition{Path: path, Type: TypeESP}
}

// Verity returns a root partition and its tree as systemd-repart marks them, and veritysetup's root hash.
func Verity(t testing.TB, data []byte, options ...string) (root, hashes Partition, rootHash string) {
	t.Helper()
	root, hashes = Partition{Path: Write(t, data), Type: TypeRoot}, Partition{Path: Write(t, nil), Type: TypeRootVerity}
	printed := Run(t, "veritysetup", append([]string{"format", root.Path, hashes.Path}, options...)...)
	rootHash = regexp.MustCompile(`Root hash:\s+(\w+)`).FindStringSubmatch(printed)[1]
	guid := func(h string) string { return strings.Join([]string{h[:8], h[8:12], h[12:16], h[16:20], h[20:]}, "-") }
	root.ID, hashes.ID = guid(rootHash[:32]), guid(rootHash[len(rootHash)-32:])
	return root, hashes, rootHash
}

// Disk returns the path of a sparse raw image. A size of 0 is the least that will do.
func Disk(t testing.TB, size int64, partitions ...Partition) string {
	t.Helper()
	path := Write(t, nil)
	image, err := os.OpenFile(path, os.O_WRONLY, 0)
	testkit.Check(t, err)
	defer image.Close()
	script, at := "label: gpt\n", int64(Start)
	for _, p := range partitions {
		content, err := os.Open(p.Path)
		testkit.Check(t, err)
		n, err := io.Copy(sparseWriter{io.NewOffsetWriter(image, at)}, content)
		testkit.Check(t, cmp.Or(err, content.Close()))
		if script += fmt.Sprintf("start=%d, size=%d, type=%s", at/512, (n+511)/512, p.Type); p.ID != "" {
			script += ", uuid=" + p.ID
		}
		script, at = script+"\n", at+(n+Start-1)/Start*Start
	}
	testkit.Check(t, image.Truncate(max(size, at+Start)))
	cmd := exec.CommandContext(t.Context(), testkit.Tool(t, "sfdisk"), "--no-reread", "--no-tell-kernel", path)
	cmd.Stdin = strings.NewReader(script)
	run(t, cmd)
	return path
}

type sparseWriter struct{ to *io.OffsetWriter }

func (w sparseWriter) Write(p []byte) (int, error) {
	if slices.ContainsFunc(p, func(b byte) bool { return b != 0 }) {
		return w.to.Write(p)
	}
	_, err := w.to.Seek(int64(len(p)), io.SeekCurrent)
	return len(p), err
}

// Convert returns a raw image in another format, given qemu-img's options for it.
func Convert(t testing.TB, raw string, options ...string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "converted")
	Run(t, "qemu-img", slices.Concat([]string{"convert", "-f", "raw"}, options, []string{raw, path})...)
	return path
}

// FixedVHD is the options for the format that Azure takes.
var FixedVHD = []string{"-O", "vpc", "-o", "subformat=fixed,force_size"}
