package measure

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"

	"github.com/rvctl/rvctl/measure/internal/efiboot"
	"github.com/rvctl/rvctl/measure/internal/pe"
)

const (
	firstMeasuringStub = 252
	firstProfileStub   = 257
	newestKnownStub    = 258
)

// stubSections are in the order in which systemd-stub measures them, which is
// neither that of the file nor that of the UKI specification.
var stubSections = []stubSection{
	{".linux", 252}, {".osrel", 252}, {".cmdline", 252}, {".initrd", 252}, {".ucode", 256},
	{".splash", 252}, {".dtb", 252}, {".uname", 254}, {".sbat", 254}, {".pcrpkey", 252},
	{".profile", 257}, {".dtbauto", 257}, {".hwids", 257}, {".efifw", 258},
}

type stubSection struct {
	name  string
	since int // the first version that measures it
}

// unmeasuredSections are the stub's own, and the signatures over PCR 11.
var unmeasuredSections = []string{".text", ".rodata", ".data", ".reloc", ".sdmagic", ".pcrsig"}

// A stub works out which sections systemd-stub measures, and notes the parameters that decide it.
type stub struct {
	*job
	name       string // of the UKI, for messages
	image      *pe.Image
	parameters map[string]string
}

// sections returns those that the stub measures, in order, and the .pcrsig that it only passes on.
func (s *stub) sections(version, chosen int) (measured, signatures []pe.Section, _ error) {
	base, profile, err := s.split(version, chosen)
	if err != nil {
		return nil, nil, err
	}
	for _, known := range stubSections {
		inBase, inProfile := named(base, known.name), named(profile, known.name)
		candidates := slices.Concat(inBase, inProfile)
		switch {
		case version < known.since:
			if len(candidates) > 0 {
				s.step(known.name, nil, "not measured before stub %d", known.since)
			}
			continue
		case known.name == ".dtbauto" || known.name == ".efifw":
			if candidates, err = s.fitHardware(known.name[1:], candidates); err != nil {
				return nil, nil, err
			}
		case len(inBase) > 1 || len(inProfile) > 1:
			return nil, nil, fmt.Errorf("%s has section %s twice, so what the stub measures is in doubt", s.name, known.name)
		}
		// A profile's section, which comes last, overrides the base.
		if n := len(candidates); n > 0 && candidates[n-1].VirtualSize > 0 {
			measured = append(measured, candidates[n-1])
		}
	}
	if len(named(measured, ".linux")) == 0 {
		return nil, nil, fmt.Errorf("%s is not a UKI: it has no .linux section", s.name)
	}
	if version > newestKnownStub {
		s.warnOfUnknownSections(version)
	}
	if signatures = named(profile, ".pcrsig"); len(signatures) == 0 {
		signatures = named(base, ".pcrsig")
	}
	return measured, signatures, nil
}

// version returns the one whose sections the stub measures, which need not be the one that it names.
func (s *stub) version(file io.ReaderAt) (int, error) {
	own, err := efiboot.ReadStub(file, s.image)
	if err != nil {
		return 0, err
	}
	version := own.ActsAs()
	switch {
	case s.given("stub-version"):
		given, err := s.number("stub-version", math.MaxUint16)
		if err != nil {
			return 0, err
		}
		if version != own.Says() && version != int(given) {
			s.warn("--stub-version is %d, but the stub in %s measures the sections of version %d; this value matches no guest", given, s.name, version)
		} else if version != 0 && version != int(given) {
			s.warn("--stub-version is %d, but %s says that its stub is version %d", given, s.name, version)
		}
		version = int(given)
		s.step("stub", nil, "systemd-stub %d", version)
	case version == 0:
		return 0, fmt.Errorf("%s does not name its systemd-stub in section .sdmagic; if it is a UKI, give --stub-version", s.name)
	default:
		s.explain(own)
	}
	if version < firstMeasuringStub {
		return 0, fmt.Errorf("%s: systemd-stub %d does not measure into PCR 11; version %d is the first that does", s.name, version, firstMeasuringStub)
	}
	s.parameters["stub-version"] = strconv.Itoa(version)
	return version, nil
}

func (s *stub) explain(own *efiboot.Stub) {
	if own.ActsAs() == own.Says() {
		s.step("stub", nil, "systemd-stub %d", own.Says())
	} else {
		s.step("stub", nil, "systemd-stub %d, which measures the sections of %d", own.Says(), own.ActsAs())
	}
}

// split returns the sections before the first profile, and those of the chosen one.
func (s *stub) split(version, chosen int) (base, profile []pe.Section, err error) {
	current := -1
	for _, section := range s.image.Sections {
		if section.Name == ".profile" && version >= firstProfileStub {
			current++
		}
		switch current {
		case -1:
			base = append(base, section)
		case chosen:
			profile = append(profile, section)
		}
	}
	if last := max(current, 0); chosen > last {
		return nil, nil, fmt.Errorf("%s has no profile %d under systemd-stub %d; its last is %d", s.name, chosen, version, last)
	}
	s.parameters["profile"] = strconv.Itoa(chosen)
	return base, profile, nil
}

// fitHardware returns the one section, or none, that the stub picks by looking at the machine.
func (s *stub) fitHardware(flag string, candidates []pe.Section) ([]pe.Section, error) {
	switch {
	case s.text(flag) == "none":
		s.parameters[flag] = "none"
		return nil, nil
	case s.given(flag) && len(candidates) == 0:
		return nil, fmt.Errorf("%s has no .%s section for --%[2]s to choose", s.name, flag)
	case s.given(flag):
		n, err := s.number(flag, uint64(len(candidates)-1))
		if err != nil {
			return nil, err
		}
		s.parameters[flag] = strconv.FormatUint(n, 10)
		return candidates[n : n+1], nil
	case len(candidates) > 1:
		return nil, fmt.Errorf("%s has %d .%s sections, and the stub measures only the one that fits the hardware; give --%[3]s N, counted from 0, or --%[3]s none",
			s.name, len(candidates), flag)
	case len(candidates) == 1:
		s.parameters[flag] = "0"
		s.warn("this assumes that section .%s fits the hardware; say so with --%[1]s 0, or give --%[1]s none", flag)
	}
	return candidates, nil
}

func (s *stub) warnOfUnknownSections(version int) {
	for _, section := range s.image.Sections {
		known := slices.ContainsFunc(stubSections, func(k stubSection) bool { return k.name == section.Name })
		if !known && !slices.Contains(unmeasuredSections, section.Name) {
			s.warn("section %q is left out, but systemd-stub %d is newer than rvctl and may measure it", section.Name, version)
		}
	}
}

func named(sections []pe.Section, name string) []pe.Section {
	return slices.DeleteFunc(slices.Clone(sections), func(s pe.Section) bool { return s.Name != name })
}
