package measure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/efiboot"
	"github.com/rvctl/rvctl/measure/internal/pe"
)

const (
	newestBootedStub = 262
	// From this version on, systemd-tpm2-setup extends PCR 9 while the system starts.
	firstPCR9Systemd = 259
)

var diskRegisters = []int{3, 4, 9, 11, 12, 13}

// unpredictable says why, for the registers that users ask for.
var unpredictable = map[int]string{
	5: "it holds the partition table, which changes when the disk is resized, and events that differ between boots",
	7: "it holds the platform's Secure Boot keys",
	8: "a pod VM extends it with its init data, for which there is the kind initdata",
}

// diskSurplus names what would account for an event that only a guest's log has.
var diskSurplus = map[int]string{
	3:  "the firmware, which differs from OVMF here; leave this PCR out of --register",
	4:  "--secure-boot, and that no other boot option, such as an empty CD-ROM drive, is tried first",
	9:  "--entry, and that the guest booted this image",
	11: "--profile, and that the guest booted this image",
	12: "--profile and --entry, and that neither a boot entry nor SMBIOS passes options",
	13: "that the guest booted this image, with no further extension",
}

func diskKind() Kind {
	return Kind{
		Name:    "disk",
		Summary: "The TPM PCRs after a disk image has booted its UKI",
		Operand: "IMAGE",
		Example: "rvctl measure disk podvm.qcow2 --register 3,9,11,12",
		Flags: []Flag{
			{Name: "register", Type: List, Usage: "the PCRs to predict, among 3, 4, 9, 11, 12 and 13 (default all that the image decides)"},
			{Name: "bank", Default: "sha256", Usage: "sha256 or sha384; sha512 and sha1 cannot be released"},
			{Name: "secure-boot", Type: Switch, Usage: "the guest boots with Secure Boot on"},
			{Name: "phase", Type: List, Usage: `boot phases for PCR 11 joined by ":" (default ":", which is none, and the four paths up to ready)`},
			{Name: "profile", Usage: "the UKI's profile that boots, counted from 0 (default the one that the image chooses)"},
			{Name: "entry", Usage: "the one of several that boots: a file in EFI/Linux, or a label in BOOTX64.CSV"},
			compareFlag(),
		},
		run: measureDisk,
	}
}

func measureDisk(ctx context.Context, j *job) error {
	algorithm, _, err := j.algorithm("bank")
	if err != nil {
		return err
	}
	asked, err := askedRegisters(j)
	if err != nil {
		return err
	}
	phases, err := phasePaths(j)
	if err != nil {
		return err
	}
	if !j.given("phase") {
		phases = slices.Insert(phases, 0, noPhase)
	}
	choice, err := diskChoice(j)
	if err != nil {
		return err
	}
	image, err := openDisk(j.path())
	if err != nil {
		return err
	}
	defer image.file.Close()

	d := &diskJob{job: j, image: image, bank: pcrBank(algorithm), registers: asked}
	if err := image.finish(d.predict(ctx, choice)); err != nil {
		return err
	}
	if err := j.predicted(d.bank, boot{registers: d.registers, events: d.events, surplus: diskSurplus}); err != nil {
		return err
	}
	if err := image.finish(d.checkRootHashes(ctx)); err != nil {
		return err
	}
	d.addValues(algorithm, phases)
	return nil
}

func askedRegisters(j *job) ([]int, error) {
	registers, err := j.numbers("register", 0, maxPCR)
	if !j.given("register") {
		return slices.Clone(diskRegisters), nil
	}
	for _, n := range registers {
		if why := unpredictable[n]; why != "" {
			return nil, fmt.Errorf("PCR %d cannot be predicted from an image: %s; leave it out of --register", n, why)
		} else if !slices.Contains(diskRegisters, n) {
			return nil, fmt.Errorf("PCR %d cannot be predicted from an image; --register takes 3, 4, 9, 11, 12 and 13", n)
		}
	}
	return registers, err
}

func diskChoice(j *job) (efiboot.Choice, error) {
	choice := efiboot.Choice{Entry: j.text("entry"), Profile: efiboot.AnyProfile}
	if j.given("entry") && choice.Entry == "" {
		return choice, errors.New("--entry needs the name of a boot entry, but is empty")
	}
	if !j.given("profile") {
		return choice, nil
	}
	profile, err := j.number("profile", math.MaxUint16)
	choice.Profile = int(profile)
	return choice, err
}

// A diskJob is one run of the kind disk.
type diskJob struct {
	*job
	image     *diskImage
	bank      bank
	registers []int

	boot   *efiboot.Boot
	events []event
}

func (d *diskJob) predict(ctx context.Context, choice efiboot.Choice) error {
	chain, err := efiboot.Find(d.image.Disk, choice)
	if err != nil {
		return err
	}
	d.step("disk", nil, "%s image of %d bytes; FAT%d in partition %d", d.image.Format, d.image.Size, chain.FATBits, chain.Partition)
	uki := chain.UKI
	for _, s := range uki.Sections {
		if s.Name == ".dtbauto" || s.Name == ".efifw" {
			return input.FileError(uki.Path, fmt.Errorf("has a %s section, which the stub measures only on some hardware; take the UKI out and use the kind pcr11", s.Name))
		}
	}
	s := &stub{job: d.job, name: strconv.Quote(uki.Path), image: uki.Image, parameters: map[string]string{}}
	s.explain(chain.Stub)
	measured, signatures, err := s.sections(chain.Stub.ActsAs(), chain.Profile)
	if err != nil {
		return err
	}
	if d.boot, err = chain.Boot(slices.Concat(measured, signatures), d.on("secure-boot")); err != nil {
		return err
	}
	if err := d.settlePCR9(); err != nil {
		return err
	}
	d.warnOfAssumptions()
	return d.hashEvents(ctx, append(d.boot.Events, sectionEvents(uki, measured)...))
}

// sectionEvents returns the events of PCR 11.
func sectionEvents(uki *efiboot.Program, sections []pe.Section) (events []efiboot.Event) {
	add := func(what string, data io.Reader) {
		events = append(events, efiboot.Event{PCR: 11, Type: eventlog.IPL, What: what, Data: data, Check: diskSurplus[11]})
	}
	for _, s := range sections {
		add("the name "+s.Name, strings.NewReader(s.Name+"\x00"))
		add("section "+s.Name, s.Content(uki.File))
	}
	return events
}

func (d *diskJob) hashEvents(ctx context.Context, events []efiboot.Event) error {
	for _, e := range events {
		if !slices.Contains(d.registers, e.PCR) {
			continue
		}
		h := d.bank.hash.New()
		if _, err := copyAhead(ctx, h, e.Data, func(int64) {}); err != nil {
			return err
		}
		d.events = append(d.events, event{register: e.PCR, typ: e.Type, what: e.What, digest: h.Sum(nil), flag: e.Check})
	}
	return nil
}

// settlePCR9 leaves the register out unless the image decides it.
func (d *diskJob) settlePCR9() error {
	why := d.boot.NoPCR9
	if why == "" && d.boot.Stub.Says() >= firstPCR9Systemd {
		why = fmt.Sprintf("systemd %d extends it again if systemd-tpm2-setup runs", d.boot.Stub.Says())
	}
	switch {
	case why == "" || !slices.Contains(d.registers, 9):
	case !d.given("register"):
		d.warn("PCR 9 is left out: %s", why)
		d.registers = slices.DeleteFunc(d.registers, func(n int) bool { return n == 9 })
	case d.boot.NoPCR9 != "":
		return fmt.Errorf("PCR 9 cannot be predicted: %s; leave it out of --register, and keep 11, 12 and 13", why)
	default:
		d.warn("PCR 9 is the value when init starts, and %s", why)
	}
	return nil
}

func (d *diskJob) warnOfAssumptions() {
	b := d.boot
	switch {
	case b.UKI.Signed() && !d.given("secure-boot"):
		d.warn("%q is signed, but these values are for a guest with Secure Boot off; give --secure-boot, or --secure-boot=false", b.UKI.Path)
	case !b.UKI.Signed() && d.on("secure-boot"):
		d.warn("%q has no signature, and signing it may change PCR 4; measure the image that boots", b.UKI.Path)
	}
	for _, path := range b.Ignored {
		d.warn("the stub will not use the addon %q, which has a kernel or another .uname than the UKI", path)
	}
	if b.Stub.Says() > newestBootedStub {
		d.warn("systemd-stub %d is newer than rvctl and may measure more; check these values against a guest's log with --compare", b.Stub.Says())
	}
}

func (d *diskJob) addValues(algorithm string, phases []string) {
	shared := map[string]string{"bank": algorithm, "secure-boot": strconv.FormatBool(d.on("secure-boot")), "profile": strconv.Itoa(d.boot.Profile)}
	if d.given("entry") {
		shared["entry"] = d.text("entry")
	}
	add := func(n int, label string, digest []byte) *Value {
		parameters := maps.Clone(shared)
		parameters["register"] = strconv.Itoa(n)
		v := d.add(label, algorithm, digest, parameters)
		v.register = true
		return v
	}
	for _, n := range d.registers {
		name, value := d.bank.name(n), d.bank.replay(d.events, n)
		if n != 11 {
			add(n, name, value)
			continue
		}
		for _, path := range phases {
			pcr := afterPhases(d.bank.hash.New, value, path)
			d.step(name, pcr, "in the phase %s", path)
			add(n, name+"/"+path, pcr).Parameters["phase"] = path
		}
	}
}
