package efiboot

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/measure/internal/pe"
)

const (
	pcrOptionROMs = 3
	pcrPrograms   = 4
	pcrKernel     = 9
	pcrConfig     = 12
	pcrExtensions = 13

	separator = "\x00\x00\x00\x00"

	// What to check when a guest's log has something else.
	checkImage   = "that the guest booted this image"
	checkEntry   = "--entry, and " + checkImage
	checkOptions = "--entry, --profile and --secure-boot, and " + checkImage
	checkAddons  = "that Secure Boot accepts each addon, and " + checkImage
)

// kernelEvents are the descriptions that Linux logs, which stand in its uncompressed part.
// They tell more than a version does, since distributions take the code back to older ones.
var kernelEvents = []string{"LOADED_IMAGE::LoadOptions", "Linux initrd"}

// An Event is one extension of a PCR.
type Event struct {
	PCR   int
	Type  eventlog.Type
	What  string
	Data  io.Reader // what is hashed; it can be read once
	Check string    // what would account for another digest
}

// A Boot is what happens up to the start of init, apart from PCR 11.
type Boot struct {
	*Chain
	Events         []Event
	CommandLine    string   // as the kernel gets it
	OwnCommandLine string   // section .cmdline
	Ignored        []string // addons that are measured but not used
	// NoPCR9 says why that register cannot be predicted, if it cannot.
	NoPCR9 string

	sections       []pe.Section
	secureBoot     bool
	hasCommandLine bool // an empty one is measured too
	addonInitrds   []blob
	addonMicrocode []blob // the last addon's first
}

// Boot predicts the events, given the sections of the UKI that the stub uses.
func (c *Chain) Boot(sections []pe.Section, secureBoot bool) (*Boot, error) {
	if err := c.UKI.checkOnce(sections, ".pcrsig"); err != nil {
		return nil, err
	}
	b := &Boot{Chain: c, sections: sections, secureBoot: secureBoot}
	for _, stage := range []func() error{b.startPrograms, b.settleCommandLine, b.loadAddons, b.startKernel} {
		if err := stage(); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func (b *Boot) startPrograms() error {
	const calling = "Calling EFI Application from Boot Option"
	const check = "the firmware, which differs from OVMF here; leave this PCR out of --register"
	b.add(pcrOptionROMs, eventlog.Separator, "the separator", strings.NewReader(separator), check)
	b.add(pcrPrograms, eventlog.EFIAction, strconv.Quote(calling), strings.NewReader(calling), check)
	b.add(pcrPrograms, eventlog.Separator, "the separator", strings.NewReader(separator), check)
	for _, p := range append(slices.Clip(b.Loaders), b.UKI) {
		if err := b.addProgram(p, checkEntry); err != nil {
			return err
		}
	}
	return nil
}

// settleCommandLine chooses between the passed options and the UKI's own.
func (b *Boot) settleCommandLine() (err error) {
	if b.menuPassed {
		b.addText(pcrConfig, eventlog.IPL, "the options from systemd-boot", b.options, checkOptions)
	}
	if b.Profile > 0 {
		b.addText(pcrConfig, eventlog.EventTag, "the profile", strconv.Itoa(b.Profile), checkOptions)
	}
	if b.CommandLine, b.hasCommandLine, err = b.UKI.commandLine(b.sections); err != nil {
		return err
	}
	b.CommandLine = b.Stub.tidy(b.CommandLine)
	b.OwnCommandLine = b.CommandLine

	options := b.options
	if b.profileWord != "" {
		_, options, _ = strings.Cut(options, " ")
	}
	switch tidied := b.Stub.tidy(options); {
	case options == "" || b.options[0] < ' ' || b.secureBoot && b.hasCommandLine:
	case tidied == "":
		return errors.New("the boot entry passes only spaces as options, which stubs treat in different ways; remove them")
	case b.secureBoot && b.Stub.major >= 254:
		return b.UKI.errorf("has no .cmdline, and under Secure Boot the stub takes the boot entry's options only outside a confidential VM; put them in the UKI or an addon")
	default:
		b.addText(pcrConfig, eventlog.IPL, "the passed options", tidied, checkOptions)
		b.CommandLine, b.hasCommandLine = tidied, true
	}
	return nil
}

func (b *Boot) startKernel() error {
	archives, err := b.packSideFiles()
	if err != nil {
		return err
	}
	for _, part := range slices.Concat(b.addonMicrocode, b.addonInitrds) {
		b.add(pcrConfig, eventlog.EventTag, part.name, part.open(), checkAddons)
	}

	linux, _ := section(b.sections, ".linux")
	kernel := &Program{Path: "section .linux of " + b.UKI.Path, File: linux.Content(b.UKI.File)}
	// Under Secure Boot the stub keeps the firmware from measuring the kernel, and from 258 it loads it by itself.
	if !b.secureBoot && b.Stub.major < 258 {
		if kernel.Image, err = pe.Parse(kernel.File, kernel.File.Size()); err != nil {
			return kernel.errorf("%w", err)
		}
		if err := b.addProgram(kernel, "--secure-boot"); err != nil {
			return err
		}
	}

	if b.hasCommandLine {
		b.addText(pcrKernel, eventlog.EventTag, "the command line", b.CommandLine, checkOptions)
	}
	microcode := b.UKI.blobs(b.sections, ".ucode")
	parts := slices.Concat(b.addonMicrocode, microcode, b.UKI.blobs(b.sections, ".initrd"), archives, b.packSections(), b.addonInitrds)
	if len(parts) > 0 {
		initrd := parts[0]
		if len(parts) > 1 || microcode != nil && b.Stub.major < 257 {
			initrd = aligned(parts...)
		}
		b.add(pcrKernel, eventlog.EventTag, "the initrd", initrd.open(), checkOptions)
	}

	found, err := search(kernel.File, kernelEvents)
	switch {
	case err != nil:
		return kernel.errorf("%w", err)
	case b.Stub.has(bootSecret):
		b.NoPCR9 = fmt.Sprintf("systemd-stub %d adds a random secret to the initrd", b.Stub.major)
	case len(found) < len(kernelEvents):
		b.NoPCR9 = "the kernel lacks the code that measures its command line and initrd, which Linux has from 6.1"
	}
	return nil
}

func (b *Boot) add(pcr int, t eventlog.Type, what string, data io.Reader, check string) {
	b.Events = append(b.Events, Event{pcr, t, what, data, check})
}

func (b *Boot) addText(pcr int, t eventlog.Type, what, text, check string) {
	b.add(pcr, t, fmt.Sprintf("%s %q", what, text), strings.NewReader(utf16LE(text+"\x00")), check)
}

func (b *Boot) addProgram(p *Program, check string) error {
	data, err := p.authenticode()
	b.add(pcrPrograms, eventlog.EFIApplication, p.Path, data, check)
	return err
}

// blobs returns the section of a name among the given ones, or nil.
func (p *Program) blobs(sections []pe.Section, name string) []blob {
	s, ok := section(sections, name)
	if !ok {
		return nil
	}
	return []blob{{"section " + name + " of " + p.Path, s.VirtualSize, func() io.Reader { return s.Content(p.File) }}}
}
