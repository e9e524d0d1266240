package efiboot

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/measure/internal/disk"
	"github.com/rvctl/rvctl/measure/internal/pe"
)

const menuFolder = "EFI/Linux"

// menuCounter is the count of boot attempts in a name such as uki+3-1.efi.
var menuCounter = regexp.MustCompile(`\+[0-9]+(?:-[0-9]+)?(\.[A-Za-z]+)$`)

// A menuEntry is one line of systemd-boot's menu.
type menuEntry struct {
	file    string
	id      string // what loader.conf's default is matched against
	profile int
	uki     *Program // nil for a file in loader/entries
}

// startMenu returns the UKI that systemd-boot starts.
func (c *Chain) startMenu(menu *Program, v version) (next string, _ error) {
	if err := v.checkKnown(); err != nil {
		return "", menu.errorf("%w", err)
	}
	drivers, err := c.esp.named("EFI/systemd/drivers", "x64.efi")
	if err != nil {
		return "", err
	} else if drivers != nil {
		return "", menu.errorf("loads the driver %q, which is not predicted; remove it, or boot the image and use the kind pcrs", drivers[0])
	}
	e, err := c.chooseInMenu(v)
	if err != nil {
		return "", err
	}
	if e.uki == nil {
		return "", fmt.Errorf("systemd-boot starts the entry %q in loader/entries, and only a UKI in %s is predicted; boot the image and use the kind pcrs", e.file, menuFolder)
	}

	c.Loaders, c.renamed = append(c.Loaders, menu), menuCounter.MatchString(e.file)
	c.options, c.menuPassed = "", false
	if e.profile > 0 {
		c.options, c.menuPassed = "@"+strconv.Itoa(e.profile), true
	} else if v.major < 255 {
		if _, ok := section(e.uki.Sections, ".profile"); ok {
			return "", e.uki.errorf("has profiles, so which command line systemd-boot %d passes is in doubt; use systemd-boot 257 or later", v.major)
		}
		c.options, c.menuPassed, err = e.uki.commandLine(e.uki.Sections)
		c.options = v.tidy(c.options)
	}
	return e.uki.Path, err
}

// chooseInMenu goes by the user's choice, then by loader.conf. It does not sort
// files by version as systemd-boot would, but asks.
func (c *Chain) chooseInMenu(v version) (menuEntry, error) {
	entries, err := c.menuEntries(v)
	if err != nil {
		return menuEntry{}, err
	}
	pattern, err := c.menuDefault(v)
	if err != nil {
		return menuEntry{}, err
	}
	narrow := func(keep func(menuEntry) bool) bool {
		kept := slices.DeleteFunc(slices.Clone(entries), func(e menuEntry) bool { return !keep(e) })
		if len(kept) > 0 {
			entries = kept
		}
		return len(kept) > 0
	}
	named := narrow(func(e menuEntry) bool { return strings.EqualFold(e.file, c.choice.Entry) })
	if !named && len(c.disk.OfType(disk.TypeXBootLdr)) > 0 {
		return menuEntry{}, errors.New("systemd-boot also takes entries from the XBOOTLDR partition, which is not read; if a UKI in the EFI system partition boots, name it with --entry")
	}
	if len(entries) == 0 {
		return menuEntry{}, fmt.Errorf("systemd-boot finds no UKI with an .osrel section in %s, so the image would not boot", menuFolder)
	}
	narrow(func(e menuEntry) bool { matches, _ := path.Match(pattern, e.id); return matches })

	var files []string
	for _, e := range entries {
		files = append(files, e.file)
	}
	files = slices.Compact(files)
	i, err := c.choose("systemd-boot", files)
	if err != nil {
		return menuEntry{}, err
	}
	narrow(func(e menuEntry) bool { return e.file == files[i] })
	chosen := entries[0]
	if c.choice.Profile != AnyProfile {
		if chosen.profile = c.choice.Profile; chosen.profile > 0 && v.major < 257 {
			return chosen, fmt.Errorf("systemd-boot %d starts only profile 0; leave out --profile", v.major)
		}
	}
	return chosen, nil
}

// menuDefault returns the pattern after the word default in loader.conf, or "".
func (c *Chain) menuDefault(v version) (pattern string, _ error) {
	conf, err := c.esp.text("loader/loader.conf")
	for line := range strings.Lines(string(conf)) {
		if words := strings.Fields(line); len(words) > 1 && words[0] == "default" {
			pattern = strings.Trim(strings.Join(words[1:], " "), `"'`)
		}
	}
	// Ids are in lower case. Before 257 a pattern with capitals may match none, so it decides nothing here.
	if v.major >= 257 {
		pattern = strings.ToLower(pattern)
	}
	return strings.ReplaceAll(pattern, "[^", `[\^`), err // systemd-boot has no negation
}

func (c *Chain) menuEntries(v version) (entries []menuEntry, _ error) {
	for _, source := range [][2]string{{menuFolder, ".efi"}, {"loader/entries", ".conf"}} {
		names, err := c.esp.named(source[0], source[1])
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			e := menuEntry{file: name, id: strings.ToLower(menuCounter.ReplaceAllString(name, "$1"))}
			switch {
			case strings.HasPrefix(name, "auto-"):
			case strings.HasPrefix(e.id, "auto-"):
				return nil, fmt.Errorf("whether systemd-boot skips %q, as it does names that begin with auto-, is in doubt; rename it", name)
			case source[0] != menuFolder:
				entries = append(entries, e)
			default:
				profiles, err := c.profileEntries(e, v)
				if err != nil {
					return nil, err
				}
				entries = append(entries, profiles...)
			}
		}
	}
	return entries, nil
}

// profileEntries returns the entries that systemd-boot makes of one file.
func (c *Chain) profileEntries(first menuEntry, v version) (entries []menuEntry, err error) {
	if first.uki, err = c.esp.program(menuFolder + "/" + first.file); err != nil {
		return nil, err
	}
	if _, ok := section(first.uki.Sections, ".osrel"); !ok {
		return nil, nil
	}
	for _, s := range first.uki.Sections {
		if s.Name != ".profile" || v.major < 257 {
			continue
		}
		text, err := first.uki.text([]pe.Section{s}, s.Name)
		if err != nil {
			return nil, err
		}
		e := first
		if e.profile = len(entries); e.profile > 0 {
			e.id += "@" + profileID(string(text), e.profile)
		}
		entries = append(entries, e)
	}
	if entries == nil {
		entries = append(entries, first)
	}
	return entries, nil
}

func profileID(text string, number int) string {
	id := strconv.Itoa(number)
	for line := range strings.Lines(text) {
		if value, ok := strings.CutPrefix(strings.TrimSpace(line), "ID="); ok {
			id = strings.Trim(value, "\"'\x00")
		}
	}
	return strings.ToLower(id)
}
