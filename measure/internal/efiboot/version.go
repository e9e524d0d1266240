package efiboot

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"slices"
	"strconv"

	"github.com/rvctl/rvctl/measure/internal/pe"
)

const maxMagicSize = 4096

var loaderInfo = regexp.MustCompile(`^#### LoaderInfo: (systemd-stub|systemd-boot) v?([0-9]{1,6})(?:\.([0-9]{1,6}))?(\S*)`)

// A version is what a program of systemd says of itself in section .sdmagic.
type version struct {
	program      string
	major, minor int
	redHat       bool // RHEL 9 stays at 252, and picks later changes one by one
}

func readVersion(file io.ReaderAt, image *pe.Image) (v version, _ error) {
	magic, ok := section(image.Sections, ".sdmagic")
	if !ok {
		return v, nil
	}
	text, err := io.ReadAll(io.LimitReader(magic.Content(file), maxMagicSize))
	if found := loaderInfo.FindSubmatch(text); found != nil {
		v.program, v.redHat = string(found[1]), bytes.Contains(found[4], []byte(".el9"))
		v.major, _ = strconv.Atoi(string(found[2])) // at most six digits
		v.minor, _ = strconv.Atoi(string(found[3])) // or none
	}
	return v, err
}

func (v version) atLeast(major, minor int) bool {
	return v.major > major || v.major == major && v.minor >= minor
}

// A feature is something that a stub does from a version on, and a string that it needs for that.
// Distributions take features back to older versions, so the string counts as well as the number.
type feature struct {
	since  int
	marker string
}

var (
	// The names of sections that came to be measured.
	sectionFeatures = []feature{{254, ".uname\x00"}, {256, ".ucode\x00"}, {257, ".profile\x00"}}

	addons           = feature{254, utf16LE(".addon.efi")}
	confexts         = feature{256, utf16LE(".confext.raw")}
	osReleaseArchive = feature{257, utf16LE("os-release")}
	globalExtensions = feature{259, utf16LE(`\loader\extensions`)}
	bootSecret       = feature{261, utf16LE("boot-secret")}
)

// A Stub is the systemd-stub of a UKI.
type Stub struct {
	version
	markers []string // those in its data
}

// ReadStub looks at the stub's own sections.
func ReadStub(file io.ReaderAt, image *pe.Image) (*Stub, error) {
	v, err := readVersion(file, image)
	if err != nil || v.program != "systemd-stub" {
		return &Stub{}, err
	}
	var markers []string
	for _, f := range append(slices.Clip(sectionFeatures), addons, confexts, osReleaseArchive, globalExtensions, bootSecret) {
		markers = append(markers, f.marker)
	}
	s := &Stub{version: v}
	// Not the whole file: the section table has the same names, whatever the stub knows.
	for _, name := range []string{".data", ".rodata"} {
		if data, ok := section(image.Sections, name); ok {
			found, err := search(io.NewSectionReader(file, data.Offset, data.Size), markers)
			if err != nil {
				return nil, err
			}
			s.markers = append(s.markers, found...)
		}
	}
	return s, nil
}

// Says returns the version in section .sdmagic, or 0 if that names no systemd-stub.
func (s *Stub) Says() int { return s.major }

// ActsAs returns the version whose sections the stub measures into PCR 11.
func (s *Stub) ActsAs() int {
	acts := s.major
	for _, f := range sectionFeatures {
		if s.has(f) {
			acts = max(acts, f.since)
		}
	}
	return acts
}

func (s *Stub) has(f feature) bool { return s.major >= f.since || slices.Contains(s.markers, f.marker) }

// search returns the strings that r holds, and stops reading once it has seen them all.
func search(r io.Reader, wanted []string) (found []string, _ error) {
	const overlap = 256 // longer than any of them
	buf := make([]byte, 64<<10)
	for kept := 0; len(found) < len(wanted); kept = copy(buf, buf[len(buf)-overlap:]) {
		n, err := io.ReadFull(r, buf[kept:])
		for _, text := range wanted {
			if !slices.Contains(found, text) && bytes.Contains(buf[:kept+n], []byte(text)) {
				found = append(found, text)
			}
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			break
		} else if err != nil {
			return nil, err
		}
	}
	return found, nil
}
