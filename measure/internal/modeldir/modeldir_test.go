package modeldir

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/rvctl/rvctl/internal/testing/testkit"
)

// Measure refuses an empty folder, so these values of cryptpilot's are checked here.
func TestDocumentsOfNoFiles(t *testing.T) {
	for scheme, want := range map[Scheme]string{
		JCS:         "602e35a92eec4bc0a2ec6ae113f07bfc6933322fb69fe8dee416e5a67217e2a2",
		FlatBuffers: "49a0c9f2ba0048cc9e26b569bb3026753dc192b08e37cfbaaeea7feecbfc7a57",
		SHA256List:  "4f53cda18c2baa0c0354bb5f9a3ecbe5ed12ab4d8e11ba873c2f11161202b945",
	} {
		h := sha256.New()
		if err := writeDocument(h, scheme, nil); err != nil || hex.EncodeToString(h.Sum(nil)) != want {
			t.Errorf("%s: got %x, %v", scheme, h.Sum(nil), err)
		}
	}
}

// cryptpilotMetadata is what cryptpilot's Go library wrote for two files and two labels.
func cryptpilotMetadata(t testing.TB) []byte {
	data, err := os.ReadFile(filepath.Join(testkit.Root(), "testdata", "verity", "small.metadata.fb"))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// rewritten measures files of the given sizes and writes their metadata over cryptpilot's.
func rewritten(t testing.TB, sizes ...int) (*Result, []byte) {
	dir := t.TempDir()
	contents := map[string][]byte{JCS.MetadataName(): cryptpilotMetadata(t)}
	for i, size := range sizes {
		contents[strings.Repeat("n", i+1)] = bytes.Repeat([]byte{byte(i + 1)}, size)
	}
	for name, data := range contents {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	result, err := Measure(t.Context(), dir, Options{Scheme: JCS, WriteMetadata: true, Progress: func(_, _ int64) {}})
	if err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(filepath.Join(dir, JCS.MetadataName()))
	if err != nil {
		t.Fatal(err)
	}
	return result, data
}

// table reads with Google's library, which shares nothing with flatReader.
type table struct{ flatbuffers.Table }

func (t *table) at(slot int) flatbuffers.UOffsetT {
	return flatbuffers.UOffsetT(t.Offset(flatbuffers.VOffsetT(4 + 2*slot)))
}
func (t *table) bytes(slot int) []byte { return t.ByteVector(t.Pos + t.at(slot)) }
func (t *table) follow(at flatbuffers.UOffsetT) *table {
	return &table{flatbuffers.Table{Bytes: t.Bytes, Pos: t.Indirect(at)}}
}

func (t *table) tables(slot int) (all []*table) {
	for i := range t.VectorLen(t.at(slot)) {
		all = append(all, t.follow(t.Vector(t.at(slot))+flatbuffers.UOffsetT(4*i)))
	}
	return all
}

func TestWrittenMetadataIsAFlatBuffer(t *testing.T) {
	sizes := []int{0, 0, 1, 4096, 4097, 0, 5 << 20, 300_000, 0}
	result, data := rewritten(t, sizes...)
	root := (&table{flatbuffers.Table{Bytes: data}}).follow(0)

	var labels []string
	for _, pair := range root.tables(2) {
		labels = append(labels, fmt.Sprintf("%s=%s", pair.bytes(0), pair.bytes(1)))
	}
	if want := []string{"model=small", "stage=test"}; !slices.Equal(labels, want) {
		t.Errorf("labels are %q, want %q", labels, want)
	}

	infos := root.tables(1)
	if len(infos) != len(sizes) {
		t.Fatalf("lists %d files, want %d", len(infos), len(sizes))
	}
	for i, info := range infos {
		var leaves []byte
		for block := range slices.Chunk(bytes.Repeat([]byte{byte(i + 1)}, sizes[i]), 4096) {
			leaf := sha256.Sum256(append(block, make([]byte, 4096-len(block))...))
			leaves = append(leaves, leaf[:]...)
		}
		d := info.follow(info.Pos + info.at(1))
		descriptor := make([]byte, 256)
		for slot := range 3 {
			descriptor[slot] = d.GetByte(d.Pos + d.at(slot))
		}
		flatbuffers.WriteUint64(descriptor[8:], d.GetUint64(d.Pos+d.at(3)))
		copy(descriptor[16:], d.bytes(4))

		want := result.Files[i]
		if string(info.bytes(0)) != want.Name || !bytes.Equal(info.bytes(2), leaves) || len(d.bytes(5)) != 0 ||
			sha256.Sum256(descriptor) != want.Digest || string(info.bytes(3)) != hex.EncodeToString(want.Digest[:]) {
			t.Errorf("the record of file %d is wrong", i)
		}
	}
	if files, err := readMetadata(t.Context(), bytes.NewReader(data), int64(len(data))); err != nil || !slices.Equal(files, result.Files) {
		t.Errorf("read back %v, %v", files, err)
	}
}

// No byte that cryptpilot relies on, such as a leaf, may change unnoticed.
func TestEveryDamagedByteIsNoticedOrHarmless(t *testing.T) {
	result, data := rewritten(t, 5000)
	const leavesSize = 2 * sha256.Size
	record := len(data) - leavesSize - wordSize - recordSize(&result.Files[0])
	for i := range data {
		damaged := slices.Clone(data)
		damaged[i] ^= 0x40
		files, err := readMetadata(t.Context(), bytes.NewReader(damaged), int64(len(damaged)))
		matters := i >= record && data[i] != 0
		if matters && err == nil && slices.Equal(files, result.Files) {
			t.Errorf("damage at byte %d of %d went unnoticed", i, len(data))
		}
		if _, err := readMetadata(t.Context(), bytes.NewReader(data[:i]), int64(i)); err == nil {
			t.Errorf("the first %d bytes passed for the whole", i)
		}
	}
}

func TestMetadataOfAnotherVersion(t *testing.T) {
	b := flatbuffers.NewBuilder(0)
	b.StartObject(1)
	b.PrependUint32Slot(0, 2, 1)
	b.Finish(b.EndObject())
	data := b.FinishedBytes()
	if _, err := readMetadata(t.Context(), bytes.NewReader(data), int64(len(data))); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v", err)
	}
}

func FuzzMetadata(f *testing.F) {
	_, ours := rewritten(f, 0, 5000)
	f.Add(ours)
	f.Add(cryptpilotMetadata(f))
	f.Add([]byte(`[{"path": "a", "sha256": "` + strings.Repeat("00", sha256.Size) + `"}]`))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = readList(bytes.NewReader(data))
		files, _ := readMetadata(t.Context(), bytes.NewReader(data), int64(len(data)))
		if len(files) > len(data) {
			t.Errorf("%d bytes list %d files", len(data), len(files))
		}

		labels, _ := readLabels(bytes.NewReader(data), int64(len(data)))
		head := appendWords(metadataHead(labels), 0)
		if again, err := readLabels(bytes.NewReader(head), int64(len(head))); err != nil || !slices.Equal(again, labels) {
			t.Errorf("labels %q came back as %q, %v", labels, again, err)
		}
	})
}
