package efiboot

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"

	"github.com/rvctl/rvctl/internal/input"
)

const (
	fallbackPath = "EFI/BOOT/fbx64.efi"
	secondStage  = "grubx64.efi"
)

// shimsOwnFile matches what some versions of shim load from beside themselves.
var shimsOwnFile = regexp.MustCompile(`(?i)^(revocations.*\.efi|shim_certificate.*|options\.csv)$`)

// startShim returns the program that shim starts, or the one that its fallback makes a boot entry for.
func (c *Chain) startShim(shim *Program) (next string, _ error) {
	folder := path.Dir(shim.Path)
	if strings.EqualFold(shim.Path, defaultPath) {
		// With a TPM, the fallback resets the machine, so this first shim leaves no trace.
		if hasFallback, err := c.esp.has(fallbackPath); err != nil {
			return "", err
		} else if hasFallback {
			return c.fallBack()
		}
	}
	beside, err := c.esp.list(folder)
	if err != nil {
		return "", err
	}
	for _, e := range beside {
		if shimsOwnFile.MatchString(e.Name) {
			return "", shim.errorf("also loads %q, and what that does to the PCRs is not predicted; remove it, or boot the image and use the kind pcrs", e.Name)
		}
	}

	c.Loaders = append(c.Loaders, shim)
	name, options, _ := strings.Cut(strings.TrimLeft(c.options, " "), " ")
	c.options = options
	if strings.HasPrefix(name, `\EFI\`) {
		folder = ""
	}
	if next = joinPath(folder, cmp.Or(name, secondStage)); name != "" && strings.EqualFold(next, shim.Path) {
		return "", shim.errorf("is named again in its own options, which is not predicted; remove that word from BOOTX64.CSV")
	}
	return next, nil
}

func joinPath(folder, efiPath string) string {
	return strings.TrimPrefix(path.Join(folder, strings.ReplaceAll(efiPath, `\`, "/")), "/")
}

// fallBack follows the boot entry that fbx64.efi makes from the vendors' CSV files.
func (c *Chain) fallBack() (next string, _ error) {
	vendors, err := c.esp.list("EFI")
	if err != nil {
		return "", err
	}
	if len(vendors) > maxSideFiles {
		return "", fmt.Errorf("the folder EFI has more than %d entries", maxSideFiles)
	}
	var entries []csvEntry
	var labels []string
	for _, vendor := range vendors {
		if !vendor.IsFolder || strings.EqualFold(vendor.Name, "BOOT") {
			continue
		}
		found, err := c.readCSV("EFI/" + vendor.Name)
		if err != nil {
			return "", err
		}
		for _, e := range found {
			entries, labels = append(entries, e), append(labels, e.label)
		}
		if len(entries) > maxSideFiles {
			return "", fmt.Errorf("the BOOTX64.CSV files have more than %d entries", maxSideFiles)
		}
	}
	if len(entries) == 0 {
		return "", fmt.Errorf("shim starts %s, but no EFI/*/BOOTX64.CSV has an entry for it, so the image would not boot", fallbackPath)
	}
	i, err := c.choose("shim's fallback", labels)
	if err != nil {
		return "", err
	}
	c.options = entries[i].options
	return entries[i].path, nil
}

func (c *Chain) readCSV(folder string) ([]csvEntry, error) {
	for _, name := range []string{"BOOTX64.CSV", "BOOT.CSV"} {
		data, err := c.esp.text(folder + "/" + name)
		if err != nil {
			return nil, err
		}
		if data != nil {
			entries, err := parseCSV(folder, data)
			return entries, input.FileError(folder+"/"+name, err)
		}
	}
	return nil, nil
}

type csvEntry struct{ path, label, options string }

// parseCSV reads lines in UTF-16LE such as
//
//	shimx64.efi,label,\EFI\Linux\uki.efi options,comment
func parseCSV(folder string, data []byte) (entries []csvEntry, _ error) {
	decoded, err := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder().Bytes(data)
	text, _, _ := strings.Cut(strings.TrimPrefix(string(decoded), "\ufeff"), "\x00")
	if err != nil || strings.ContainsRune(text, '\ufffd') {
		return nil, errNotCSV
	}
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		fields := strings.SplitN(line, ",", 4)
		if len(fields) < 3 || fields[0] == "" || fields[1] == "" {
			return nil, errNotCSV
		}
		entries = append(entries, csvEntry{joinPath(folder, fields[0]), fields[1], fields[2]})
	}
	return entries, nil
}

var errNotCSV = errors.New("is not lines of FILE,LABEL,OPTIONS,COMMENT in UTF-16LE; write it with iconv -t UTF-16LE")
