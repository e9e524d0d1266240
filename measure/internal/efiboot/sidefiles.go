package efiboot

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/rvctl/rvctl/internal/format/eventlog"
)

// stubCounter is a count of boot attempts as the stub finds it: at the first plus sign of the path.
var stubCounter = regexp.MustCompile(`^([^+]*)\+[0-9]+(?:-[0-9]+)?(\.|$)`)

// extraFolder returns the folder of the UKI's own side files, or "" if the stub would miss it.
func (c *Chain) extraFolder() string {
	path := c.UKI.Path
	if c.Stub.atLeast(254, 6) {
		path = stubCounter.ReplaceAllString(path, "$1$2")
	}
	if c.renamed && menuCounter.MatchString(path) {
		return ""
	}
	return path + ".extra.d"
}

// sideFiles returns the files with a suffix that the stub takes from a folder.
func (c *Chain) sideFiles(folder, suffix string) ([]string, error) {
	if folder == "" {
		return nil, nil
	}
	names, err := c.esp.named(folder, suffix)
	return slices.DeleteFunc(names, func(name string) bool {
		return strings.ContainsFunc(name, func(r rune) bool { return r > unicode.MaxASCII })
	}), err
}

// loadAddons adds the addons' options to the command line, and keeps their initrds and microcode.
func (b *Boot) loadAddons() error {
	if !b.Stub.has(addons) {
		return nil
	}
	var all string
	for _, folder := range []string{"loader/addons", b.extraFolder()} {
		names, err := b.sideFiles(folder, ".addon.efi")
		if err != nil {
			return err
		}
		var line string
		if b.Stub.major >= 257 {
			line, all = all, "" // one string is built over both folders
		}
		for _, name := range names {
			if line, err = b.loadAddon(folder+"/"+name, line); err != nil {
				return err
			}
		}
		if b.Stub.major < 255 {
			b.addOptions(line)
		} else if line != "" {
			all = joinOptions(all, line)
		}
	}
	b.addOptions(all)
	return nil
}

func (b *Boot) addOptions(line string) {
	if line = b.Stub.tidy(line); line != "" {
		b.addText(pcrConfig, eventlog.IPL, "the addons' options", line, checkAddons)
		b.CommandLine, b.hasCommandLine = joinOptions(b.CommandLine, line), true
	}
}

// loadAddon returns line with the addon's options.
func (b *Boot) loadAddon(path, line string) (string, error) {
	addon, err := b.esp.program(path)
	if err != nil {
		return "", err
	}
	if b.secureBoot && !addon.Signed() {
		return "", addon.errorf("has no signature, so under Secure Boot the firmware's lists decide whether it is loaded; sign it or remove it")
	}
	if err := b.addProgram(addon, checkAddons); err != nil {
		return "", err
	}
	if err := addon.checkOnce(addon.Sections, ".cmdline", ".uname", ".initrd", ".ucode"); err != nil {
		return "", err
	}
	if fits, err := b.fits(addon); err != nil {
		return "", err
	} else if !fits {
		b.Ignored = append(b.Ignored, path)
		return line, nil
	}
	for _, name := range []string{".dtb", ".dtbauto", ".profile"} {
		if _, ok := section(addon.Sections, name); ok {
			return "", addon.errorf("has a %s section, which is not predicted in an addon; boot the image and use the kind pcrs", name)
		}
	}
	options, present, err := addon.commandLine(addon.Sections)
	if b.Stub.major >= 257 {
		options = b.Stub.tidy(options)
		b.addonInitrds = append(b.addonInitrds, addon.blobs(addon.Sections, ".initrd")...)
		b.addonMicrocode = append(addon.blobs(addon.Sections, ".ucode"), b.addonMicrocode...)
	}
	if present {
		line = joinOptions(line, options)
	}
	return line, err
}

// fits reports whether the stub uses an addon that it has loaded.
func (b *Boot) fits(addon *Program) (bool, error) {
	if _, isUKI := section(addon.Sections, ".linux"); isUKI {
		return false, nil
	}
	ours, err := b.UKI.text(b.sections, ".uname")
	if ours == nil {
		return true, err
	}
	// The stub compares no more bytes than the addon's section has.
	theirs, err := addon.text(addon.Sections, ".uname")
	ours, _, _ = bytes.Cut(ours, []byte{0})
	theirs, _, ended := bytes.Cut(theirs, []byte{0})
	return bytes.Equal(ours, theirs) || !ended && bytes.HasPrefix(ours, theirs), err
}

// packSideFiles returns the archives of credentials and extensions, which it measures.
func (b *Boot) packSideFiles() (archives []blob, _ error) {
	const credential, confext = ".cred", ".confext.raw"
	own, global := b.extraFolder(), b.Stub.has(globalExtensions)
	for _, a := range []struct {
		packed                 bool
		source, suffix, folder string
		pcr                    int
	}{
		{true, own, credential, "credentials", pcrConfig},
		{true, "loader/credentials", credential, "global_credentials", pcrConfig},
		{true, own, ".raw", "sysext", pcrExtensions},
		{global, "loader/extensions", ".raw", "global_sysext", pcrExtensions},
		{b.Stub.has(confexts), own, confext, "confext", pcrConfig},
		{global, "loader/extensions", confext, "global_confext", pcrConfig},
	} {
		if !a.packed {
			continue
		}
		names, err := b.sideFiles(a.source, a.suffix)
		if err != nil {
			return nil, err
		}
		var files []blob
		for _, name := range names {
			if a.pcr == pcrExtensions && b.Stub.has(confexts) && hasSuffixFold(name, confext) {
				continue
			}
			file, err := b.esp.open(a.source + "/" + name)
			if err != nil {
				return nil, err
			}
			files = append(files, fileBlob(name, file))
		}
		if files != nil {
			packed := archive(a.folder, a.suffix == credential, files...)
			b.add(a.pcr, eventlog.IPL, "the archive of "+a.source+"/*"+a.suffix, packed.open(), checkImage)
			archives = append(archives, packed)
		}
	}
	return archives, nil
}

// packSections returns the archives in which the stub passes on some sections. It does not measure them.
func (b *Boot) packSections() (archives []blob) {
	for _, a := range []struct {
		packed        bool
		section, file string
	}{
		{true, ".pcrsig", "tpm2-pcr-signature.json"},
		{true, ".pcrpkey", "tpm2-pcr-public-key.pem"},
		{b.Stub.has(osReleaseArchive), ".osrel", "os-release"},
		{true, ".profile", "profile"},
	} {
		if content := b.UKI.blobs(b.sections, a.section); a.packed && content != nil {
			content[0].name = a.file
			archives = append(archives, archive("", false, content...))
		}
	}
	return archives
}
