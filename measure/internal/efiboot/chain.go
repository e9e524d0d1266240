package efiboot

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/printable"
	"github.com/rvctl/rvctl/measure/internal/disk"
)

const (
	defaultPath = "EFI/BOOT/BOOTX64.EFI"
	maxLoaders  = 4

	// AnyProfile leaves the choice of a profile to the image.
	AnyProfile = -1
)

// A Choice settles what the image leaves open.
type Choice struct {
	Entry   string // a label in a BOOTX64.CSV, or a file in EFI/Linux
	Profile int
}

// A Chain is the programs that start one another, up to a UKI.
type Chain struct {
	Partition int
	FATBits   int
	Loaders   []*Program // those that are measured before the UKI
	UKI       *Program
	Stub      *Stub
	Profile   int

	esp       esp
	disk      *disk.Disk
	choice    Choice
	entryUsed bool

	options     string // what the UKI is started with
	profileWord string // the @N that they begin with, if any
	menuPassed  bool   // systemd-boot passed the options, and so measured them
	renamed     bool   // systemd-boot counts down in the UKI's name before it starts it
}

// Find follows a boot of the disk by firmware that has no boot entry for it yet.
func Find(d *disk.Disk, choice Choice) (*Chain, error) {
	c := &Chain{disk: d, choice: choice, Profile: choice.Profile}
	if err := c.findESP(); err != nil {
		return nil, err
	}
	for path, started := defaultPath, 0; c.UKI == nil; started++ {
		if started > maxLoaders {
			return nil, fmt.Errorf("more than %d boot loaders start one another, perhaps in a loop", maxLoaders)
		}
		var err error
		if path, err = c.start(path); err != nil {
			return nil, err
		}
	}
	if choice.Entry != "" && !c.entryUsed {
		return nil, fmt.Errorf("has no boot entry %q, and boots %q; leave out --entry", choice.Entry, c.UKI.Path)
	}
	return c, c.settleProfile()
}

// findESP looks at every partition, since firmware boots from any FAT that has the default file.
func (c *Chain) findESP() error {
	for _, p := range c.disk.Partitions {
		fat, err := disk.OpenFAT(p.SectionReader)
		if errors.Is(err, disk.ErrNotFAT) && p.Type != disk.TypeESP {
			continue
		}
		boots := false
		if err == nil {
			boots, err = esp{fat}.has(defaultPath)
		}
		switch {
		case err != nil:
			return fmt.Errorf("partition %d: %w", p.Number, err)
		case boots && c.Partition != 0:
			return fmt.Errorf("partitions %d and %d both have %s, so what boots is in doubt; remove one", c.Partition, p.Number, defaultPath)
		case boots:
			c.Partition, c.FATBits, c.esp = p.Number, fat.Bits, esp{fat}
		}
	}
	if c.Partition == 0 {
		return fmt.Errorf("has no EFI system partition with %s; only disks that boot by UEFI on x86-64 are predicted", defaultPath)
	}
	return nil
}

// start runs one program, and returns the path of the next unless it is the UKI.
func (c *Chain) start(path string) (next string, _ error) {
	p, err := c.esp.program(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("a boot loader starts %q, which does not exist, so the image would not boot as it is", path)
	} else if err != nil {
		return "", err
	}
	v, err := readVersion(p.File, p.Image)
	if err != nil {
		return "", p.errorf("%w", err)
	}
	if _, isUKI := section(p.Sections, ".linux"); isUKI {
		return "", c.startUKI(p)
	}
	_, hasModules := section(p.Sections, "mods")
	sbat, err := p.text(p.Sections, ".sbat")
	switch {
	case err != nil:
		return "", err
	case v.program == "systemd-boot":
		return c.startMenu(p, v)
	case strings.Contains(string(sbat), "\nshim,"):
		return c.startShim(p)
	case strings.Contains(string(sbat), "\ngrub,") || hasModules:
		return "", p.errorf("is GRUB, which measures each command and file as it runs, so it cannot be predicted; boot the image and use the kind pcrs")
	default:
		return "", p.errorf("is no UKI, shim or systemd-boot, so it cannot be predicted; boot the image and use the kind pcrs")
	}
}

func (c *Chain) startUKI(p *Program) (err error) {
	if c.Stub, err = ReadStub(p.File, p.Image); err != nil {
		return p.errorf("%w", err)
	}
	if c.Stub.Says() == 0 {
		return p.errorf("does not name a systemd-stub in section .sdmagic, so what it measures is unknown")
	}
	if err := c.Stub.checkKnown(); err != nil {
		return p.errorf("%w", err)
	}
	c.UKI = p
	return nil
}

// settleProfile reads an @N at the start of the options, as the stub does.
func (c *Chain) settleProfile() error {
	word, _, _ := strings.Cut(c.options, " ")
	digits, marked := strings.CutPrefix(word, "@")
	if n, err := strconv.ParseUint(digits, 10, 31); marked && err == nil && c.Stub.ActsAs() >= 257 {
		if c.Profile != AnyProfile && c.Profile != int(n) {
			return fmt.Errorf("the boot entry chooses profile %d, not %d; leave out --profile", n, c.Profile)
		}
		c.Profile, c.profileWord = int(n), word
	}
	c.Profile = max(c.Profile, 0)
	return nil
}

// choose returns the index of the entry that boots: the one that the user names, or else the only one.
func (c *Chain) choose(where string, names []string) (int, error) {
	named := func(name string) bool { return strings.EqualFold(name, c.choice.Entry) }
	if i := slices.IndexFunc(names, named); i >= 0 {
		if slices.ContainsFunc(names[i+1:], named) {
			return 0, fmt.Errorf("%s has two entries named %q; rename one", where, names[i])
		}
		c.entryUsed = true
		return i, nil
	}
	if len(names) == 1 {
		return 0, nil
	}
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = strconv.Quote(name)
	}
	return 0, fmt.Errorf("%s has %d entries; name the one that boots with --entry: %s", where, len(names), printable.SomeOf(quoted))
}
