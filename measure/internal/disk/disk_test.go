package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/testing/disktest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
)

func sampleFiles() disktest.Files {
	large := make([]byte, 3<<20+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(large[:2<<20]) // the rest compresses
	files := disktest.Files{
		"dir/large.bin": large, "dir/empty": nil, "dir/UPPER.EFI": []byte("u"), "dir/lower.EFI": []byte("l"),
		"dir/Mixed.Efi": []byte("m"), "dir/exactly13.chr": []byte("13"), "dir/é and more than one part of a name.cred": []byte("é"),
	}
	for i := range 100 {
		files[fmt.Sprintf("dir/many-%d.addon.efi", i)] = []byte{byte(i)}
	}
	return files
}

// readFolder returns the files in a folder of the first partition.
func readFolder(image io.ReaderAt, size int64, folder string) (disktest.Files, error) {
	d, err := Open(image, size)
	if err != nil || len(d.Partitions) == 0 {
		return nil, err
	}
	fat, err := OpenFAT(d.Partitions[0].SectionReader)
	if err != nil {
		return nil, err
	}
	return readFiles(fat, folder)
}

func readFiles(fat *FAT, folder string) (disktest.Files, error) {
	entries, err := fat.List(folder)
	files := disktest.Files{}
	for _, e := range entries {
		file, err := fat.Open(strings.ToUpper(folder + "/" + e.Name))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err == nil {
			files[folder+"/"+e.Name], err = io.ReadAll(io.LimitReader(file, 4<<20))
		}
		if err != nil {
			return nil, err
		}
	}
	return files, err
}

func TestEveryFormatAndFAT(t *testing.T) {
	for _, bits := range []int{12, 16, 32} {
		want := sampleFiles()
		esp := disktest.ESP(t, bits, want)
		// A file that takes the place of deleted ones is in fragments.
		disktest.Run(t, "mdel", "-i", esp.Path, "::dir/many-?5.addon.efi")
		maps.DeleteFunc(want, func(name string, _ []byte) bool { return len(name) == 21 && name[10] == '5' })
		want["dir/later"] = want["dir/large.bin"][5:]
		disktest.Run(t, "mcopy", "-i", esp.Path, disktest.Write(t, want["dir/later"]), "::dir/later")
		raw := disktest.Disk(t, 0, esp)
		for _, options := range [][]string{
			{"-O", "raw"}, disktest.FixedVHD, {"-O", "qcow2"}, {"-O", "qcow2", "-c"}, {"-O", "qcow2", "-c", "-o", "compat=0.10,cluster_size=4096"},
		} {
			image := disktest.Read(t, disktest.Convert(t, raw, options...))
			got, err := readFolder(bytes.NewReader(image), int64(len(image)), "dir")
			if err != nil || !maps.EqualFunc(got, want, bytes.Equal) {
				t.Errorf("FAT%d, %s: %v, and the files %q", bits, options, err, slices.Sorted(maps.Keys(got)))
			}
		}
	}
}

func TestSectorsOf4096Bytes(t *testing.T) {
	path := disktest.Write(t, make([]byte, 4<<20))
	disktest.Run(t, "sh", "-c", `printf 'g\nn\n3\n256\n511\nw\n' | "$0" -b 4096 "$1"`, testkit.Tool(t, "fdisk"), path)
	d, err := Open(bytes.NewReader(disktest.Read(t, path)), 4<<20)
	testkit.Check(t, err)
	p := d.Partitions[0]
	if _, offset, size := p.Outer(); p.Number != 3 || p.Type != disktest.TypeLinux || offset != 1<<20 || size != 1<<20 {
		t.Errorf("got %+v at %d with %d bytes", p, offset, size)
	}
}

func wantFailure(t *testing.T, image []byte, want string) {
	t.Helper()
	if _, err := readFolder(bytes.NewReader(image), int64(len(image)), "dir"); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

// mendChecksums lets a changed table of 512-byte sectors pass its two checksums.
func mendChecksums(image []byte) {
	header := image[512:604]
	if size := uint64(le.Uint32(header[80:])) * uint64(le.Uint32(header[84:])); size <= uint64(len(image)-1024) {
		le.PutUint32(header[88:], crc32.ChecksumIEEE(image[1024:][:size]))
	}
	clear(header[16:20])
	le.PutUint32(header[16:], crc32.ChecksumIEEE(header))
}

func TestDamage(t *testing.T) {
	files := disktest.Files{"dir/FILE": make([]byte, 5*2048), "dir/FILF": nil, "dir/a long name": nil}
	sound := disktest.Read(t, disktest.Disk(t, 0, disktest.ESP(t, 16, files), disktest.Partition{Path: disktest.Write(t, make([]byte, 512)), Type: disktest.TypeLinux}))
	const boot = disktest.Start
	file, folder := bytes.Index(sound, []byte("FILE       ")), bytes.Index(sound, []byte("DIR        "))
	link := func(entry, n int) int { // in the table, of the entry's nth cluster
		return boot + int(le.Uint16(sound[boot+14:]))*512 + 2*(int(le.Uint16(sound[entry+26:]))+n)
	}
	clusterOf := func(entry int) string { return string(sound[entry+26 : entry+28]) }
	for _, c := range []struct {
		at          int
		bytes, want string
		mend        bool
	}{
		{512, "X", "has no GUID partition table", false},
		{450, "\x83", "no protective MBR", false},
		{512 + 56, "changed", "header has a wrong checksum", false},
		{1024 + 56, "x", "entries have a wrong checksum", false},
		{512 + 80, "\xff\xff\xff\xff", "larger than the limit of 1 MiB", true},
		{512 + 72, "\xff\xff\xff\xff\xff\xff\xff\xff", "impossible places", true},
		{1024 + 32, "\x00\x00\x00", "partition 1 lies outside", true},
		{1152 + 32, "\x00\x09\x00", "partitions 1 and 2 overlap", true},
		{0, "QFI\xfb", "both a qcow2 image and a raw disk", false},
		{boot + 13, "\x00", "holds no FAT file system", false},
		{boot + 19, "\xff\xff", "larger than its partition", false},
		{link(file, 0), clusterOf(file), "a chain loops", false},
		{link(file, 4), clusterOf(file), "a chain loops", false},
		{link(folder, 0), clusterOf(folder), "a chain loops", false},
		{link(file, 1), "\x00\x00", "cluster 0, which is free", false},
		{link(file, 1), "\xf7\xff", "cluster 65527, which is free, bad", false},
		{link(file, 1), "\xff\xff", "its clusters hold only 4096", false},
		{folder + 26, "\x00\x00", "loops back", false},
		{file + 3, "F", "two entries named", false},
		{bytes.Index(sound, []byte("ALONGN~1")), "B", "has a broken name", false},
	} {
		image := slices.Clone(sound)
		if copy(image[c.at:], c.bytes); c.mend {
			mendChecksums(image)
		}
		wantFailure(t, image, c.want)
	}
	wantFailure(t, sound[:2<<20], "may be cut off")
	wantFailure(t, nil, "has no GUID partition table")
}

// Each file is small and sound by itself, but all their chains run on into the same scattered clusters.
func TestCrossLinkedFilesTakeBoundedMemory(t *testing.T) {
	const count, shared, end = 800, 1001, 4001
	files := disktest.Files{}
	for i := range count {
		files[fmt.Sprintf("dir/F%07d", i)] = []byte("x")
	}
	image := disktest.Read(t, disktest.Disk(t, 0, disktest.ESP(t, 16, files)))
	table := image[disktest.Start+int(le.Uint16(image[disktest.Start+14:]))*512:]
	for name := range files {
		entry := bytes.Index(image, []byte(name[len("dir/"):]+"   "))
		le.PutUint16(table[2*le.Uint16(image[entry+26:]):], shared)
	}
	for cluster := uint16(shared); cluster < end; cluster += 2 {
		le.PutUint16(table[2*cluster:], cluster+2)
	}
	le.PutUint16(table[2*end:], 0xffff)
	wantFailure(t, image, "more than 1048576 fragments")
}

func TestUnreadFormats(t *testing.T) {
	raw := disktest.Disk(t, 0, disktest.ESP(t, 12, sampleFiles()))
	for options, want := range map[string]string{
		"-O vpc": "a dynamic VHD", "-O vhdx": "a VHDX image", "-O vmdk": "a VMDK image",
		"-O qcow2 -o compression_type=zstd": "zstd", "-O qcow2 -o extended_l2=on": "subclusters", "-O qcow2 -F raw -B " + raw: "a backing file",
	} {
		wantFailure(t, disktest.Read(t, disktest.Convert(t, raw, strings.Fields(options)...)), want)
	}
	for _, options := range []string{"-O qcow2", "-O qcow2 -c"} {
		image := disktest.Read(t, disktest.Convert(t, raw, strings.Fields(options)...))
		wantFailure(t, image[:len(image)/2], "damaged or cut off")
		binary.BigEndian.PutUint32(image[36:], 1<<31)
		wantFailure(t, image, "impossible sizes")
	}
}

type countingReader struct {
	io.ReaderAt
	bytes int
}

func (c *countingReader) ReadAt(p []byte, offset int64) (int, error) {
	c.bytes += len(p)
	return c.ReaderAt.ReadAt(p, offset)
}

func TestReadsTheSameOfAnySize(t *testing.T) {
	esp := disktest.ESP(t, 32, disktest.Files{"dir/file": []byte("content")})
	var counts []int
	for _, size := range []int64{1 << 30, 100 << 30} {
		file := testkit.Must(os.Open(disktest.Disk(t, size, esp)))
		defer file.Close()
		counter := &countingReader{ReaderAt: file}
		testkit.Must(readFolder(counter, size, "dir"))
		counts = append(counts, counter.bytes)
	}
	if counts[0] != counts[1] || counts[0] > 64<<10 {
		t.Errorf("read %d bytes", counts)
	}
}

// tinyFAT is small enough for a fuzzer to hit its fields.
func tinyFAT(f *testing.F, options ...string) []byte {
	f.Helper()
	path := disktest.Write(f, make([]byte, 64<<10))
	disktest.Run(f, "mkfs.vfat", append(options, "-s", "1", "-f", "1", "-r", "16", path)...)
	disktest.Run(f, "mmd", "-i", path, "::dir")
	disktest.Run(f, "mcopy", "-i", path, disktest.Write(f, bytes.Repeat([]byte("x"), 1100)), "::dir/a long name")
	return bytes.TrimRight(disktest.Read(f, path), "\x00")
}

func padded(data []byte) *io.SectionReader {
	const size = 4 << 20
	return io.NewSectionReader(zeroFilled(data), 0, size)
}

type zeroFilled []byte

func (z zeroFilled) ReadAt(p []byte, offset int64) (int, error) {
	clear(p)
	copy(p, z[min(offset, int64(len(z))):])
	return len(p), nil
}

func FuzzFAT(f *testing.F) {
	f.Add(tinyFAT(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		fat, err := OpenFAT(padded(data))
		if err != nil {
			return
		}
		for _, folder := range []string{"", "dir"} {
			if _, err := readFiles(fat, folder); errors.Is(err, io.EOF) {
				t.Errorf("damage passes for the end of a file: %v", err)
			}
		}
	})
}

func FuzzGPT(f *testing.F) {
	f.Add(disktest.Read(f, disktest.Disk(f, 0, disktest.Partition{Path: disktest.Write(f, []byte("x")), Type: disktest.TypeESP}))[:1280])
	f.Fuzz(func(t *testing.T, data []byte) {
		image := slices.Concat(data, make([]byte, 17<<10))
		mendChecksums(image)
		content := padded(image)
		partitions, _ := readGPT(content)
		for _, p := range partitions {
			if _, offset, size := p.Outer(); offset < 0 || size <= 0 || offset+size > content.Size() {
				t.Errorf("partition %d has %d bytes at %d", p.Number, size, offset)
			}
		}
	})
}

func FuzzContainer(f *testing.F) {
	raw := disktest.Write(f, slices.Concat(tinyFAT(f), make([]byte, 16<<10))[:16<<10])
	f.Add(disktest.Read(f, disktest.Convert(f, raw, "-O", "qcow2", "-c", "-o", "cluster_size=512")))
	f.Add(disktest.Read(f, disktest.Convert(f, raw, disktest.FixedVHD...)))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, content, err := unwrap(io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data))))
		if err != nil {
			return
		}
		want := min(content.Size(), 64<<10)
		if n, err := io.Copy(io.Discard, io.LimitReader(content, want)); err == nil && n != want {
			t.Errorf("the disk ends in silence after %d of %d bytes", n, want)
		}
	})
}

func FuzzTree(f *testing.F) {
	_, tree, _ := disktest.Verity(f, make([]byte, 8192))
	f.Add(disktest.Read(f, tree.Path)[:sectorSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		p := Partition{SectionReader: padded(data)}
		tree, err := ReadTree(p)
		if err != nil {
			return
		}
		if root, err := RootHash(t.Context(), p, tree.Params, func(_, _ int64) {}); err == nil && len(root) < 20 {
			t.Errorf("the root hash is %x", root)
		}
	})
}
