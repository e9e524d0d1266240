package pe

import (
	"bytes"
	"io"
	"os"
	"slices"
	"testing"
)

func sample(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile("../../testdata/guest/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func rangesOf(data []byte) ([]Range, error) {
	image, err := Parse(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return nil, err
	}
	return image.Authenticode()
}

// pesign and osslsigncode get these layouts wrong, so the ranges follow the
// Authenticode specification's steps by hand.
func TestAuthenticodeOfUnusualLayouts(t *testing.T) {
	const table = 64 + 24 + 224
	data := append(sample(t, "pe32.efi"), make([]byte, 0x600)...) // .text at 0x400 to 0x600
	le.PutUint32(data[table+20:], 0xa00)                          // .text moves to the end,
	le.PutUint32(data[table+40+16:], 0x200)                       // and .bss, listed second,
	le.PutUint32(data[table+40+20:], 0x600)                       // lies before it, between gaps.

	got, err := rangesOf(data)
	want := []Range{{".bss", 0x600, 0x200}, {".text", 0xa00, 0x200}, {"trailing data", 0x800, 0x400}}
	if err != nil || !slices.Equal(got[3:], want) {
		t.Errorf("got %v, %v, want %v after the headers", got, err, want)
	}
}

func TestEveryTruncationIsRefused(t *testing.T) {
	data := sample(t, "uki-signed.efi")
	for size := range data {
		if _, err := rangesOf(data[:size]); err == nil {
			t.Fatalf("accepted the first %d of %d bytes", size, len(data))
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range []string{"pe32.efi", "uki-signed.efi", "uki-profiles.efi"} {
		f.Add(sample(f, name))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		image, err := Parse(r, r.Size())
		if err != nil {
			return
		}
		ranges, _ := image.Authenticode()
		for _, part := range ranges {
			if part.Offset < 0 || part.Size < 0 || part.Offset+part.Size > r.Size() {
				t.Errorf("%v leaves the file of %d bytes", part, r.Size())
			}
		}
		for _, s := range image.Sections {
			const enough = 1 << 16
			if n, err := io.Copy(io.Discard, io.LimitReader(s.Content(r), enough)); err != nil || n != min(s.VirtualSize, enough) {
				t.Errorf("read %d bytes of %v: %v", n, s, err)
			}
		}
	})
}
