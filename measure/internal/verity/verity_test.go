package verity

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/measure/internal/stablefile"
)

func TestFileSumsAgreeWithFsverity(t *testing.T) {
	tool := testkit.Tool(t, "fsverity")
	source := rand.NewChaCha8([32]byte{1})
	r := rand.New(source)
	var sizes []int
	// Each size at which the code takes another path, and its neighbours.
	for _, edge := range []int{1, fsBlockSize, smallLimit, 128 * fsBlockSize, stablefile.Window, 16 * 128 * fsBlockSize} {
		sizes = append(sizes, edge-1, edge, edge+1)
	}
	for range 300 {
		sizes = append(sizes, r.IntN(1<<r.IntN(18)))
	}
	r.Shuffle(len(sizes), func(i, j int) { sizes[i], sizes[j] = sizes[j], sizes[i] })
	sizes = append(sizes, 128*128*fsBlockSize+1) // three levels

	dir := t.TempDir()
	var paths []string
	wantLeaves := make([][]byte, len(sizes))
	for i, size := range sizes {
		padded := make([]byte, fsBlocks(int64(size))*fsBlockSize)
		_, _ = source.Read(padded[:size])
		for block := range slices.Chunk(padded, fsBlockSize) {
			leaf := sha256.Sum256(block)
			wantLeaves[i] = append(wantLeaves[i], leaf[:]...)
		}
		path := filepath.Join(dir, fmt.Sprint(i))
		if err := os.WriteFile(path, padded[:size], 0o644); err != nil {
			t.Fatal(err)
		}
		paths = append(paths, path)
	}
	out, err := exec.CommandContext(t.Context(), tool, append([]string{"digest", "--compact"}, paths...)...).Output()
	if err != nil {
		t.Fatal(err)
	}

	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for _, cores := range []int{1, 3, 16} {
		runtime.GOMAXPROCS(cores)
		leaves := make([][]byte, len(sizes))
		var left int64
		sums, err := FileSums(t.Context(), paths,
			func(i int, more []byte) error { leaves[i] = append(leaves[i], more...); return nil },
			func(done, total int64) { left = total - done })
		if err != nil || left != 0 || !slices.EqualFunc(leaves, wantLeaves, slices.Equal) {
			t.Fatalf("%d cores: wrong leaves, or %d bytes left, or %v", cores, left, err)
		}
		want := strings.Fields(string(out))
		for i, sum := range sums {
			if got := fmt.Sprintf("%x", sum.Digest); got != want[i] {
				t.Errorf("%d cores, %d bytes: got %s, want %s", cores, sizes[i], got, want[i])
			}
		}
	}
}

func realSuperblock(t testing.TB) []byte {
	data, err := os.ReadFile(filepath.Join(testkit.Root(), "testdata", "verity", "ramp12288.verity"))
	if err != nil {
		t.Fatal(err)
	}
	return data[:superblockSize]
}

func TestDamagedSuperblock(t *testing.T) {
	for want, offset := range map[string]int{
		"no verity superblock": 0, "version 65535": 8, "format is 0 or 1": 12, "unknown hash": 32,
		"data block size": 64, "hash block size": 68, "data blocks": 78, "salt of 65535 bytes": 80,
	} {
		data := realSuperblock(t)
		binary.LittleEndian.PutUint16(data[offset:], 0xffff)
		if _, err := parseSuperblock(data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("offset %d: got %v, want %q", offset, err, want)
		}
	}
}

func FuzzSuperblock(f *testing.F) {
	f.Add(realSuperblock(f))
	f.Add([]byte(superblockMagic))
	f.Fuzz(func(t *testing.T, data []byte) {
		p, err := parseSuperblock(data)
		if err != nil {
			return
		}
		if levels := p.Levels(); p.DataBlocks > 1 && levels[len(levels)-1] != 1 {
			t.Errorf("%+v has no top block: %v", p, levels)
		}
		if sum := p.newHasher(p.DataBlockSize)(nil, make([]byte, p.DataBlockSize)); len(sum) != p.digestSize() {
			t.Errorf("%+v gives a digest of %d bytes", p, len(sum))
		}
	})
}
