package measure_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure"
)

// veritysetupFormat returns the root hash that the real tool prints. Its flags are ours.
func veritysetupFormat(t *testing.T, image, device string, flags ...string) string {
	t.Helper()
	args := []string{"format", image, device}
	for _, flag := range flags {
		args = append(args, "--"+flag)
	}
	out, err := exec.CommandContext(t.Context(), testkit.Tool(t, "veritysetup"), args...).CombinedOutput()
	root := regexp.MustCompile(`Root hash:\s+(\w+)`).FindSubmatch(out)
	if err != nil || root == nil {
		t.Fatalf("veritysetup %q: %v\n%s", args, err, out)
	}
	return string(root[1])
}

func TestDMVerityAgreesWithVeritysetup(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	r := rand.New(source)
	pick := func(from ...int) int { return from[r.IntN(len(from))] }
	random := func(n int) []byte {
		b := make([]byte, n)
		_, _ = source.Read(b)
		return b
	}
	for range 60 {
		dir := t.TempDir()
		blockSize := pick(512, 1024, 4096, 4096, 4096, 65536, 524288)
		blocks := min(pick(1, 2, 16, 17, 128, 129, 1024, 2048, 2049, 4097, 1+r.IntN(3000)), 9<<20/blockSize)
		image, device := dir+"/image", dir+"/hash"
		if err := os.WriteFile(image, random(blocks*blockSize+pick(0, r.IntN(blockSize))), 0o644); err != nil {
			t.Fatal(err)
		}
		salt := "-"
		if size := pick(0, 32, 64, 256, r.IntN(257)); size > 0 {
			salt = fmt.Sprintf("%x", random(size))
		}
		flags := []string{
			"salt=" + salt,
			"hash=" + []string{"sha256", "sha1", "sha384", "sha512"}[pick(0, 0, 0, 1, 2, 3)],
			fmt.Sprint("format=", pick(0, 1, 1)),
			fmt.Sprint("data-block-size=", blockSize),
			fmt.Sprint("hash-block-size=", pick(512, 4096, 4096, 131072)),
		}
		if r.IntN(4) == 0 {
			flags = append(flags, fmt.Sprint("data-blocks=", 1+r.IntN(blocks)))
		}
		want := veritysetupFormat(t, image, device, flags...)
		wantRootHash(t, want, verityRequest("dm-verity", image, flags...))
		wantRootHash(t, want, verityRequest("dm-verity", image, "hash-device="+device))
	}
}

func TestDMVerityWithTheTreeAppended(t *testing.T) {
	for _, offset := range []int{40960, 40960 + 512, 40960 + 3584} {
		image := makeFiles(t, map[string]fileRecipe{"image": {Ramp: 40960}}) + "/image"
		at := fmt.Sprint("hash-offset=", offset)
		want := veritysetupFormat(t, image, image, at, "data-blocks=10")
		wantRemarks(t, wantRootHash(t, want, verityRequest("dm-verity", image, "hash-device="+image, at)).Warnings)
	}
}

// ownHashDevice was made by veritysetup for a ramp of ownImageSize bytes.
var ownHashDevice = filepath.Join(testkit.Root(), "testdata", "verity", "ramp12288.verity")

const ownImageSize = 12288

func TestDMVerityIsVerifiedFromTheImageAlone(t *testing.T) {
	dir := makeFiles(t, map[string]fileRecipe{"image": {Ramp: ownImageSize}, "other": {Repeat: "x", Count: ownImageSize}})
	recorded, _, err := measure.ForRelease(t.Context(), "root", verityRequest("dm-verity", dir+"/image", "hash-device="+ownHashDevice))
	if err != nil {
		t.Fatal(err)
	}
	if err := again(t, recorded, map[string]string{"": dir + "/image"}); err != nil {
		t.Error(err)
	}
	if err := again(t, recorded, map[string]string{"": dir + "/other"}); fault.Reason(err) != "artifact-mismatch" {
		t.Errorf("another image: got %v", err)
	}

	// The top block of the tree, taken as an image, has the same root hash.
	device, err := os.ReadFile(ownHashDevice)
	if err == nil {
		err = os.WriteFile(dir+"/top", device[4096:], 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	salt := "salt=" + recorded["root"].Parameters["salt"]
	wantRootHash(t, recorded["root"].Value, verityRequest("dm-verity", dir+"/top", salt))
	if err := again(t, recorded, map[string]string{"": dir + "/top"}); err == nil {
		t.Error("a block of the tree passed for the image")
	}
}

func TestDMVerityRemarks(t *testing.T) {
	dir := makeFiles(t, map[string]fileRecipe{"image": {Repeat: "x", Count: ownImageSize + 7}})
	result, err := measure.Measure(t.Context(), verityRequest("dm-verity", dir+"/image", "hash-device="+ownHashDevice))
	if err != nil {
		t.Fatal(err)
	}
	wantRemarks(t, result.Warnings, "does not cover the last 7 bytes")
	wantRemarks(t, result.Objections, "made for other data")
}

func TestDMVerityRefuses(t *testing.T) {
	dir := makeFiles(t, map[string]fileRecipe{"image": {Ramp: 8192}, "short": {Ramp: 4095}})
	image := dir + "/image"
	for want, flags := range map[string][]string{
		"give --salt HEX":               {},
		"--salt - for none":             {"salt="},
		"depends on the salt":           {"salt=0x"},
		"even number of hex digits":     {"salt=abc"},
		"the limit is 256":              {fmt.Sprintf("salt=%0514d", 0)},
		`"md5"`:                         {"salt=-", "hash=md5"},
		"--format is a number":          {"salt=-", "format=2"},
		"data block size is a power":    {"salt=-", "data-block-size=0"},
		"hash block size is a power":    {"salt=-", "hash-block-size=4000"},
		"cannot cover 0":                {"salt=-", "data-blocks=0"},
		"cannot cover 9007199254740993": {"salt=-", "data-blocks=9007199254740993"},
		"cannot cover 3":                {"hash-device=" + ownHashDevice},
		"needs --hash-device":           {"salt=-", "hash-offset=4096"},
		"comes from the superblock":     {"salt=-", "hash-device=" + ownHashDevice},
		"no verity superblock":          {"hash-device=" + image},
		"too few for a verity":          {"hash-device=" + image, "hash-offset=9223372036854775807"},
	} {
		wantVerityError(t, want, verityRequest("dm-verity", image, flags...))
	}
	wantVerityError(t, "less than one data block", verityRequest("dm-verity", dir+"/short", "salt=-"))
	wantVerityError(t, "is a folder", verityRequest("dm-verity", dir, "salt=-"))
}
