package measure_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure"
)

const debianStub = "/usr/lib/systemd/boot/efi/linuxx64.efi.stub"

func toolOutput(t *testing.T, tool string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), testkit.Tool(t, tool), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", tool, err, out)
	}
	return string(out)
}

var printedDigest = regexp.MustCompile(`[0-9a-f]{40,}`)

// realUKI builds a UKI on the installed systemd-stub, and returns it with systemd-measure's options for its sections.
func realUKI(t *testing.T, seed byte) (path string, options []string) {
	t.Helper()
	if _, err := os.Stat(debianStub); err != nil {
		testkit.Missing(t, "%s is absent; install systemd-boot-efi", debianStub)
	}
	var imageBase uint64
	headers := regexp.MustCompile(`ImageBase\s+(\w+)`).FindStringSubmatch(toolOutput(t, "objdump", "-p", debianStub))
	if _, err := fmt.Sscanf(headers[1], "%x", &imageBase); err != nil {
		t.Fatal(err)
	}

	random := rand.NewChaCha8([32]byte{seed})
	var args []string
	for i, name := range []string{"pcrpkey", "dtb", "osrel", "splash", "initrd", "cmdline", "linux"} {
		data := make([]byte, 1+random.Uint64()%600_000)
		_, _ = random.Read(data) // cannot fail
		file := fileWith(t, data)
		args = append(args, "--add-section", "."+name+"="+file, "--change-section-vma", fmt.Sprintf(".%s=%#x", name, imageBase+uint64(i+1)<<20))
		options = append(options, "--"+name+"="+file)
	}
	path = filepath.Join(t.TempDir(), "uki.efi")
	toolOutput(t, "objcopy", append(args, debianStub, path)...)

	// The version of systemd-measure that knows .sbat comes with a stub that measures it.
	if regexp.MustCompile(`--sbat=`).MatchString(toolOutput(t, "systemd-measure", "--help")) {
		sbat := filepath.Join(t.TempDir(), "sbat")
		toolOutput(t, "objcopy", "-O", "binary", "--only-section=.sbat", path, sbat)
		options = append(options, "--sbat="+sbat)
	}
	return path, options
}

func TestPCR11AgainstSystemdMeasure(t *testing.T) {
	for seed, bank := range []string{"sha1", "sha256", "sha384", "sha512"} {
		path, options := realUKI(t, byte(seed))
		want := printedDigest.FindAllString(toolOutput(t, "systemd-measure", append(options, "calculate", "--bank="+bank)...), -1)
		wantDigests(t, measure.Request{Kind: "pcr11", Path: path, Flags: map[string][]string{"algorithm": {bank}}}, want...)
	}
}

func TestAuthenticodeAgainstPesign(t *testing.T) {
	uki, _ := realUKI(t, 0)
	for _, path := range []string{uki, debianStub} {
		for _, algorithm := range []string{"sha256", "sha1"} {
			want := printedDigest.FindString(toolOutput(t, "pesign", "--hash", "--digest_type", algorithm, "--in", path))
			wantDigests(t, measure.Request{Kind: "uki", Path: path, Flags: map[string][]string{"algorithm": {algorithm}}}, want)
		}
	}
}
