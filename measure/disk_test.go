package measure_test

import (
	"bytes"
	"context"
	"maps"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/testing/disktest"
	"github.com/rvctl/rvctl/internal/testing/testkit"
	"github.com/rvctl/rvctl/manifest"
	"github.com/rvctl/rvctl/measure"
)

const bootFile = "EFI/BOOT/BOOTX64.EFI"

var (
	fakeKernel = string(fakePE(".text", "Linux initrd\x00LOADED_IMAGE::LoadOptions"))
	fakeShim   = fakePE(".sbat", "sbat,1\nshim,4,UEFI shim\n")
)

// fakePE takes names and contents in turn.
func fakePE(pairs ...string) []byte {
	var sections []disktest.Section
	for pair := range slices.Chunk(pairs, 2) {
		sections = append(sections, disktest.Section{Name: pair[0], Content: pair[1]})
	}
	return disktest.PE(sections...)
}

func fakeMenu(version string) []byte {
	return fakePE(".sdmagic", "#### LoaderInfo: systemd-boot "+version+" ####")
}

func fakeUKI(version string, more ...string) []byte {
	return fakePE(append([]string{".sdmagic", "#### LoaderInfo: systemd-stub " + version + " ####", ".osrel", "ID=demo\n", ".linux", fakeKernel}, more...)...)
}

func diskWith(t testing.TB, files disktest.Files, more ...disktest.Partition) string {
	t.Helper()
	return disktest.Disk(t, 0, append([]disktest.Partition{disktest.ESP(t, 12, files)}, more...)...)
}

// wantText expects one sentence for each text, which holds it.
func wantText(t *testing.T, sentences []string, texts ...string) {
	t.Helper()
	if !slices.EqualFunc(sentences, texts, strings.Contains) {
		t.Errorf("got %q, want %q", sentences, texts)
	}
}

func fallbackFiles(csv string) disktest.Files {
	return disktest.Files{
		bootFile: fakeShim, "EFI/BOOT/fbx64.efi": fakePE(), "EFI/demo/shimx64.efi": fakeShim, "EFI/demo/BOOTX64.CSV": []byte(csv),
		"EFI/Linux/a.efi": fakeUKI("257.1"), "EFI/demo/grubx64.efi": fakeUKI("257.1"),
	}
}

func TestDiskRefusesWhatItCannotPredict(t *testing.T) {
	plain, menu, utf16 := fakeUKI("257.1"), fakeMenu("257.1"), disktest.UTF16
	const addon = "loader/addons/a.addon.efi"
	for _, c := range []struct {
		files       disktest.Files
		flags, want string
	}{
		{disktest.Files{bootFile: plain}, "--register 5", "PCR 5 cannot be predicted from an image: it holds the partition table"},
		{disktest.Files{bootFile: plain}, "--register 7", "Secure Boot keys"},
		{disktest.Files{bootFile: plain}, "--register 0", "--register takes 3, 4, 9"},
		{disktest.Files{bootFile: plain}, "--entry x", `has no boot entry "x"`},
		{disktest.Files{bootFile: plain}, "--profile 1", "has no profile 1"},
		{disktest.Files{"EFI/BOOT/BOOTAA64.EFI": plain}, "", "only disks that boot by UEFI on x86-64"},
		{disktest.Files{bootFile: []byte("text")}, "", bootFile + ": not a PE image"},
		{disktest.Files{bootFile: fakePE(".text", "x")}, "", "is no UKI, shim or systemd-boot"},
		{disktest.Files{bootFile: fakePE(".linux", fakeKernel)}, "", "does not name a systemd-stub"},
		{disktest.Files{bootFile: fakeUKI("252.2")}, "", "only 252.3 and later"},
		{disktest.Files{bootFile: fakeUKI("262")}, "--register 9", "adds a random secret"},
		{disktest.Files{bootFile: fakeUKI("257.1", ".cmdline", "a=\xff")}, "", "not UTF-8"},
		{disktest.Files{bootFile: fakeUKI("257.1", ".dtbauto", "x")}, "", "only on some hardware"},
		{disktest.Files{bootFile: plain, addon: fakePE(".dtb", "x")}, "", "has a .dtb section"},
		{disktest.Files{bootFile: plain, addon: fakePE(".cmdline", "a", ".cmdline", "b")}, "", "has section .cmdline twice"},
		{disktest.Files{bootFile: fakeUKI("254.1", ".pcrsig", "a", ".pcrsig", "b")}, "", "has section .pcrsig twice"},
		{disktest.Files{bootFile: menu, "EFI/Linux/a.efi": plain, "EFI/Linux/Auto-b.efi": plain}, "", `whether systemd-boot skips "Auto-b.efi"`},
		{disktest.Files{bootFile: plain, addon: []byte("text")}, "", addon + ": not a PE image"},
		{disktest.Files{bootFile: plain, addon: fakePE(".cmdline", "x")}, "--secure-boot", "has no signature"},
		{disktest.Files{bootFile: fakeShim}, "", `starts "EFI/BOOT/grubx64.efi", which does not exist`},
		{disktest.Files{bootFile: fakeShim, "EFI/BOOT/grubx64.efi": fakePE(".sbat", "sbat,1\ngrub,4\n")}, "", "is GRUB"},
		{disktest.Files{bootFile: fakeShim, "EFI/BOOT/grubx64.efi": fakeShim}, "", "perhaps in a loop"},
		{disktest.Files{bootFile: fakeShim, "EFI/BOOT/revocations.efi": plain}, "", `also loads "revocations.efi"`},
		{fallbackFiles(""), "", "no EFI/*/BOOTX64.CSV has an entry"},
		{fallbackFiles("shimx64.efi,demo,,in ASCII\n"), "", "in UTF-16LE"},
		{fallbackFiles(utf16("shimx64.efi,one,,\nshimx64.efi,two,,\n")), "", `--entry: "one", "two"`},
		{fallbackFiles(utf16(`shimx64.efi,one,\EFI\Linux\a.efi  ,`)), "", "only spaces"},
		{fallbackFiles(utf16(`shimx64.efi,one,\EFI\Linux\a.efi x=1,`)), "--secure-boot", "only outside a confidential VM"},
		{fallbackFiles(utf16(`shimx64.efi,one,\EFI\Linux\a.efi @0,`)), "--profile 1", "chooses profile 0"},
		{fallbackFiles(utf16(`..\boot\bootx64.efi,one,,`)), "", "perhaps in a loop"},
		{fallbackFiles(utf16(`shimx64.efi,one,\EFI\demo\shimx64.efi x,`)), "", "named again in its own options"},
		{disktest.Files{bootFile: fakeMenu("254.1"), "EFI/Linux/a.efi": fakeUKI("257.1", ".profile", "ID=a")}, "", "has profiles"},
		{disktest.Files{bootFile: menu}, "", "finds no UKI"},
		{disktest.Files{bootFile: menu, "EFI/Linux/a.efi": plain, "EFI/Linux/b.efi": plain}, "", `--entry: "a.efi", "b.efi"`},
		{disktest.Files{bootFile: menu, "EFI/Linux/a.efi": plain, "loader/entries/b.conf": nil}, "", `--entry: "a.efi", "b.conf"`},
		{disktest.Files{bootFile: menu, "loader/entries/b.conf": nil}, "", "only a UKI in EFI/Linux"},
		{disktest.Files{bootFile: menu, "EFI/systemd/drivers/ax64.efi": nil}, "", "loads the driver"},
	} {
		_, err := measure.Measure(t.Context(), command("disk "+diskWith(t, c.files)+" "+c.flags))
		wantErrorWith(t, err, c.want)
	}

	files := disktest.Files{bootFile: plain}
	second := disktest.ESP(t, 12, files)
	second.Type = disktest.TypeLinux
	_, err := measure.Measure(t.Context(), command("disk "+diskWith(t, files, second)))
	wantErrorWith(t, err, "partitions 1 and 2 both have")
	_, err = measure.Measure(t.Context(), command("disk uki.efi"))
	wantErrorWith(t, err, "is a PE image, not a disk")
}

func TestDiskFindsTheEntry(t *testing.T) {
	menu := func(conf string) disktest.Files {
		profiles := fakeUKI("257.1", ".profile", "ID=x\n", ".profile", "ID=y\n")
		return disktest.Files{bootFile: fakeMenu("257.1"), "EFI/Linux/a.efi": profiles, "EFI/Linux/B+3.efi": profiles, "loader/loader.conf": []byte(conf)}
	}
	csv := fallbackFiles(disktest.UTF16("shimx64.efi,one,,\nshimx64.efi,two,\\EFI\\Linux\\a.efi ,\n"))
	for _, c := range []struct {
		files               disktest.Files
		flags, uki, profile string
	}{
		{menu("default b.efi\n"), "", "EFI/Linux/B+3.efi", "0"},
		{menu("# default b*\ndefault a*@y\n"), "", "EFI/Linux/a.efi", "1"},
		{menu("default a*@y\n"), "--profile 0", "EFI/Linux/a.efi", "0"},
		{menu("default a*@y\n"), "--entry b+3.efi", "EFI/Linux/B+3.efi", "0"},
		{csv, "--entry one", "EFI/demo/grubx64.efi", "0"},
		{csv, "--entry two", "EFI/Linux/a.efi", "0"},
	} {
		req := command("disk " + diskWith(t, c.files) + " --register 4 " + c.flags)
		req.Explain = true
		result := measured(t, req)
		boots := slices.ContainsFunc(result.Steps, func(s measure.Step) bool { return strings.HasSuffix(s.Detail, ", "+c.uki) })
		if !boots || result.Values[0].Parameters["profile"] != c.profile {
			t.Errorf("%s: want %s and profile %s, got %+v", c.flags, c.uki, c.profile, result)
		}
	}
}

// systemd-boot renames the UKI before it starts it, and the stub looks for a counter only at the first plus sign.
func TestDiskMissesTheFolderOfARenamedUKI(t *testing.T) {
	const uki = "EFI/Linux/6.12+deb13+3.efi"
	files := disktest.Files{bootFile: fakeMenu("257.1"), uki: fakeUKI("257.1"), uki + ".extra.d/a.cred": []byte("x")}
	wantDigests(t, command("disk "+diskWith(t, files)+" --register 12"), strings.Repeat("0", 64))
}

func TestDiskLeavesOutAPCR9ThatTheImageDoesNotDecide(t *testing.T) {
	for want, uki := range map[string][]byte{
		"random secret":      fakeUKI("258", ".rodata", disktest.UTF16("boot-secret")),
		"systemd-tpm2-setup": fakeUKI("259"),
		"lacks the code":     bytes.ReplaceAll(fakeUKI("257.1"), []byte("LoadOptions"), []byte("xxxxxxxxxxx")),
	} {
		result := measured(t, command("disk "+diskWith(t, disktest.Files{bootFile: uki})))
		wantText(t, result.Warnings, want)
		if slices.ContainsFunc(result.Values, func(v measure.Value) bool { return v.Label == "pcr09" }) {
			t.Errorf("%s: PCR 9 is among the values", want)
		}
	}
}

func randomData(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // cannot fail
	return data
}

func TestDiskChecksTheRootHash(t *testing.T) {
	data := randomData(200 * 4096)
	root, tree, rootHash := disktest.Verity(t, data)
	_, otherTree, _ := disktest.Verity(t, data[4096:])
	changed, unmarked, emptySlot := root, root, tree
	changed.Path = fileWith(t, slices.Concat(data[1:], []byte("x")))
	unmarked.ID, unmarked.Type = "", disktest.TypeLinux
	emptySlot.ID, emptySlot.Path = "", fileWith(t, make([]byte, 8192))
	const otherID = "0a1b2c3d-1111-4222-8333-444444444444"
	renamedRoot, renamedTree := root, tree
	renamedRoot.ID, renamedTree.ID = otherID, otherID
	type partitions = []disktest.Partition
	for _, c := range []struct {
		options, flags       string
		partitions           partitions
		warnings, objections []string
	}{
		{"roothash=00 roothash=\"" + strings.ToUpper(rootHash) + "\"", "", partitions{root, emptySlot, otherTree, tree}, nil, nil},
		{"roothash=" + rootHash, "", partitions{root, otherTree}, nil, []string{"but the tree in partition 3 has the root hash"}},
		{"roothash=" + rootHash + "zz", "", partitions{root, tree}, nil, []string{"but the tree in partition 3 has the root hash " + rootHash}},
		{"roothash=" + rootHash, "", partitions{root, emptySlot}, nil, []string{"has no verity superblock"}},
		{"roothash=" + rootHash, "", partitions{changed, tree}, nil, []string{"but the data in partition 2 has the root hash"}},
		{"roothash=" + rootHash, "", partitions{unmarked, tree}, []string{"the data was not checked"}, nil},
		{"roothash=" + rootHash, "", partitions{root}, []string{"roothash= was not checked"}, nil},
		{"roothash=" + rootHash, "--register 11", partitions{root, tree}, []string{"none of these PCRs covers roothash="}, nil},
		// What these lines mean is as systemd-veritysetup-generator 252 reads them in an initrd.
		{"roothash=" + rootHash + " rd.roothash=00", "", partitions{root, tree}, nil, []string{`has roothash="00", but`}},
		{"roothash=" + rootHash + " rd.systemd.verity=No", "", partitions{root, tree}, []string{"systemd.verity=No turns"}, nil},
		{"roothash=" + rootHash, "", partitions{renamedRoot, tree}, []string{"the GUID of partition 2 is not"}, nil},
		{"roothash=" + rootHash, "", partitions{root, renamedTree}, []string{"the GUID of partition 3 is not"}, nil},
		{"roothash=" + rootHash + " systemd.verity_root_hash=PARTUUID=" + otherID, "", partitions{root, renamedTree}, nil, nil},
		{"roothash=" + rootHash + " systemd.verity-root-data=/dev/vda4", "", partitions{root, tree, unmarked}, []string{`the guest opens "/dev/vda4"`}, nil},
		{"quiet", "", partitions{root, tree}, []string{"do not cover the root file system"}, nil},
	} {
		files := disktest.Files{bootFile: fakeUKI("257.1"), "loader/addons/a.addon.efi": fakePE(".cmdline", c.options)}
		req := command("disk " + diskWith(t, files, c.partitions...) + " " + c.flags)
		result := measured(t, req)
		wantText(t, result.Warnings, c.warnings...)
		wantText(t, result.Objections, c.objections...)
		if _, _, err := measure.ForRelease(t.Context(), "tpm", req); (fault.Reason(err) == "unfit-artifact") != (c.objections != nil) {
			t.Errorf("with the objections %q, a release gives %v", c.objections, err)
		}
	}
}

func manifestOf(t *testing.T, name, line string) *manifest.Manifest {
	t.Helper()
	return &manifest.Manifest{Measurements: released(t, name, line)}
}

func wantAgain(t *testing.T, m *manifest.Manifest, name, path, reason string) {
	t.Helper()
	if _, err := measure.Again(t.Context(), m, name, map[string]string{"": path}, nil); fault.Reason(err) != reason || (err == nil) != (reason == "") {
		t.Errorf("got %v, want the reason %q", err, reason)
	}
}

func TestDiskInARelease(t *testing.T) {
	data := randomData(3 * 4096)
	root, tree, rootHash := disktest.Verity(t, data)
	files := disktest.Files{bootFile: fakeUKI("257.1", ".cmdline", "roothash="+rootHash)}
	image := diskWith(t, files, root, tree)
	for _, c := range []struct{ name, flags, want string }{
		{"snp", "", "snp_pcr03 snp_pcr04 snp_pcr09 snp_pcr11 snp_pcr11 snp_pcr11 snp_pcr11 snp_pcr11 snp_pcr12 snp_pcr13"},
		{"disk", "--register 11,12 --phase : --bank sha384", "pcr11 pcr12"},
		{"tpm", "--register 12", "tpm_pcr12"},
		{"tdx_pcr11", "--register 11 --phase :,sysinit", "tdx_pcr11 tdx_pcr11"},
	} {
		m := manifestOf(t, c.name, "disk "+image+" "+c.flags)
		var names []string
		for _, key := range slices.Sorted(maps.Keys(m.Measurements)) {
			names = append(names, m.Measurements[key].Reference)
		}
		if got := strings.Join(names, " "); got != c.want {
			t.Errorf("the store names are %s, want %s", got, c.want)
		}
		wantAgain(t, m, c.name, image, "")
	}

	m := manifestOf(t, "snp", "disk "+image)
	wantAgain(t, m, "snp", disktest.Convert(t, image, "-O", "qcow2"), "")
	changed := root
	changed.Path = fileWith(t, slices.Concat(data[1:], []byte("x")))
	wantAgain(t, m, "snp", diskWith(t, files, changed, tree), "artifact-mismatch")
	files["loader/credentials/a.cred"] = nil
	wantAgain(t, m, "snp", diskWith(t, files, root, tree), "artifact-mismatch")
}

func TestDMVerityFindsItsPartition(t *testing.T) {
	for _, c := range []struct {
		blocks  int
		options string
	}{
		{1, ""}, {128, ""}, {129, "--salt=-"}, {1031, "--hash=sha384 --data-block-size=512 --hash-block-size=512"},
		{300, "--hash=sha1 --format=0 --hash-block-size=1024"}, {256, "--format=0 --hash-block-size=512"},
	} {
		root, tree, want := disktest.Verity(t, randomData(c.blocks*4096), strings.Fields(c.options)...)
		image := diskWith(t, nil, root, tree)
		result := measured(t, command("dm-verity "+disktest.Convert(t, image, "-O", "qcow2")))
		if result.Values[0].Digest != want || result.Warnings != nil || result.Objections != nil {
			t.Errorf("%+v: got %+v, but veritysetup gives %s", c, result, want)
		}
		if result.Values[0].Algorithm != "sha1" {
			wantAgain(t, manifestOf(t, "rootfs", "dm-verity "+image), "rootfs", image, "")
		}
	}

	data := randomData(8 * 4096)
	root, tree, want := disktest.Verity(t, data, "--salt=5a5a")
	otherRoot, otherTree, _ := disktest.Verity(t, data[4096:])
	image := diskWith(t, nil, otherRoot, otherTree, root, tree)
	wantDigests(t, command("dm-verity "+image+" --partition 4"), want)
	wantDigests(t, command("dm-verity "+image+" --partition 4 --salt 5a5a"), want)
	wantText(t, measured(t, command("dm-verity "+image+" --salt 5a5a")).Warnings, "is a disk image, and this hashes it from its first byte")
	for flags, text := range map[string]string{
		"": "trees for the partitions 2, 4; choose one", "--partition 9": "has no partition 9", "--partition 1": "has no verity partition",
		"--partition 4 --hash-device x": "leave out --hash-device", "--partition 4 --salt - --data-blocks 9": "a tree cannot cover 9",
	} {
		_, err := measure.Measure(t.Context(), command("dm-verity "+image+" "+flags))
		wantErrorWith(t, err, text)
	}
	m := manifestOf(t, "rootfs", "dm-verity "+diskWith(t, nil, root, tree))
	root.Path = fileWith(t, slices.Concat(data[1:], []byte("x")))
	changed := diskWith(t, nil, root, tree)
	wantText(t, measured(t, command("dm-verity "+changed)).Objections, "was made for other data")
	wantAgain(t, m, "rootfs", changed, "artifact-mismatch")
}

func TestDMVerityDoesNotGiveUsrForADamagedRoot(t *testing.T) {
	usr, tree, want := disktest.Verity(t, randomData(4096))
	usr.Type, tree.Type = "8484680C-9521-48C6-9C11-B0720656F69E", "77FF5F63-E7B6-4633-ACF4-1565B864C0E6"
	image := diskWith(t, nil, usr, tree, disktest.Partition{Path: fileWith(t, make([]byte, 4096)), Type: disktest.TypeRootVerity})
	_, err := measure.Measure(t.Context(), command("dm-verity "+image))
	wantErrorWith(t, err, "if you mean the tree of /usr, give --partition 2")
	wantDigests(t, command("dm-verity "+image+" --partition 2"), want)
}

func TestOtherKindsKnowADiskImage(t *testing.T) {
	raw := diskWith(t, nil)
	for _, image := range []string{raw, disktest.Convert(t, raw, "-O", "qcow2")} {
		for _, kind := range []string{"pcr11", "uki", "pcrs", "mrtd", "model-dir"} {
			_, err := measure.Measure(t.Context(), command(kind+" "+image))
			wantErrorWith(t, err, "is a disk image, which the kind "+kind+" does not take; the kind disk")
		}
	}
	wantAgain(t, manifestOf(t, "uki", "uki uki.efi"), "uki", raw, "artifact-mismatch")
}

// FuzzDiskKind reaches the boot loaders' files, the addons and the UKI through a sound table and file system.
func FuzzDiskKind(f *testing.F) {
	seeds := [][]byte{
		[]byte(disktest.UTF16("shimx64.efi,demo,\\EFI\\demo\\menu.efi ,\n")), []byte("default a*@y\n"),
		fakeUKI("257.1", ".cmdline", "roothash='00'", ".uname", "6", ".profile", "ID=x\n", ".profile", "ID=y\n"), fakePE(".cmdline", "a", ".uname", "6", ".ucode", "u"),
	}
	const room = 4096
	files := fallbackFiles("")
	files["EFI/demo/menu.efi"] = fakeMenu("257.1")
	for i, name := range []string{"EFI/demo/BOOTX64.CSV", "loader/loader.conf", "EFI/Linux/a.efi", "loader/addons/a.addon.efi"} {
		files[name] = bytes.Repeat([]byte{0xa0 + byte(i)}, 2*room)
	}
	path := diskWith(f, files)
	var offsets []int64
	for i := range seeds {
		offsets = append(offsets, int64(bytes.Index(contentOf(f, path), bytes.Repeat([]byte{0xa0 + byte(i)}, room))))
	}
	f.Add(seeds[0], seeds[1], seeds[2], seeds[3])
	f.Fuzz(func(t *testing.T, csv, conf, uki, addon []byte) {
		image := testkit.Must(os.OpenFile(path, os.O_WRONLY, 0))
		defer image.Close()
		for i, data := range [][]byte{csv, conf, uki, addon} {
			testkit.Must(image.WriteAt(slices.Concat(data, make([]byte, 2*room))[:2*room], offsets[i]))
		}
		// A section may claim 4 GiB of zeros, which is slow but sound.
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		result, err := measure.Measure(ctx, command("disk "+path))
		if err == nil && len(result.Values) < 9 {
			t.Errorf("got only %d values", len(result.Values))
		}
		if err != nil && ctx.Err() == nil && slices.EqualFunc(seeds, [][]byte{csv, conf, uki, addon}, bytes.Equal) {
			t.Errorf("the seed does not boot: %v", err)
		}
	})
}

// BenchmarkDiskBySize reports what a sparse image of 100 GiB costs, as a multiple of one of 1 GiB.
func BenchmarkDiskBySize(b *testing.B) {
	esp := disktest.ESP(b, 32, disktest.Files{bootFile: fakeUKI("257.1", ".initrd", string(randomData(20<<20)))})
	images := []string{disktest.Disk(b, 1<<30, esp), disktest.Disk(b, 100<<30, esp)}
	var spent, allocated [2]float64
	var before, after runtime.MemStats
	for b.Loop() {
		for i, image := range images {
			runtime.ReadMemStats(&before)
			start := time.Now()
			measured(b, command("disk "+image))
			spent[i] += time.Since(start).Seconds()
			runtime.ReadMemStats(&after)
			allocated[i] += float64(after.TotalAlloc - before.TotalAlloc)
		}
	}
	b.ReportMetric(spent[1]/spent[0], "time-ratio")
	b.ReportMetric(allocated[1]/allocated[0], "memory-ratio")
}
