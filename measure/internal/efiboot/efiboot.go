// Package efiboot predicts what firmware, shim, systemd-boot, systemd-stub and Linux
// measure into a TPM when a UKI boots from a disk, on x86-64.
//
// [Find] follows the boot loaders to the UKI, and [Chain.Boot] lists the events.
// Whatever the image does not decide is an error, never an assumption.
package efiboot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/measure/internal/disk"
	"github.com/rvctl/rvctl/measure/internal/pe"
)

const (
	maxTextSize  = 1 << 20 // of a section or file that is read as text
	maxSideFiles = 1024    // with one suffix, in one folder
	machineAMD64 = 0x8664
)

// A Program is a PE file in the EFI system partition.
type Program struct {
	*pe.Image
	Path string
	File *io.SectionReader
}

// An esp is the EFI system partition. Its errors name the file.
type esp struct{ fat *disk.FAT }

func (e esp) open(path string) (*io.SectionReader, error) {
	file, err := e.fat.Open(path)
	return file, input.FileError(path, err)
}

func (e esp) has(path string) (bool, error) {
	_, err := e.open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func (e esp) list(folder string) ([]disk.Entry, error) {
	entries, err := e.fat.List(folder)
	return entries, input.FileError(folder, err)
}

// text returns a small file, or nothing if it does not exist.
func (e esp) text(path string) ([]byte, error) {
	file, err := e.open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	text, err := readText(file, file.Size())
	return text, input.FileError(path, err)
}

func readText(r io.Reader, size int64) ([]byte, error) {
	if size > maxTextSize {
		return nil, fmt.Errorf("is larger than the limit of %d MiB", maxTextSize>>20)
	}
	return io.ReadAll(r)
}

// named returns the files with a suffix that systemd takes from a folder, in its order.
func (e esp) named(folder, suffix string) ([]string, error) {
	entries, err := e.list(folder)
	var names []string
	for _, entry := range entries {
		if !entry.IsFolder && entry.Name[0] != '.' && hasSuffixFold(entry.Name, suffix) {
			names = append(names, entry.Name)
		}
	}
	if len(names) > maxSideFiles {
		return nil, input.FileError(folder, fmt.Errorf("has more than %d files named *%s", maxSideFiles, suffix))
	}
	slices.Sort(names)
	return names, err
}

func hasSuffixFold(name, suffix string) bool {
	return len(name) >= len(suffix) && strings.EqualFold(name[len(name)-len(suffix):], suffix)
}

func (e esp) program(path string) (*Program, error) {
	file, err := e.open(path)
	if err != nil {
		return nil, err
	}
	image, err := pe.Parse(file, file.Size())
	if err == nil && image.Machine != machineAMD64 {
		err = fmt.Errorf("is for the machine type %#x, and only x86-64 is predicted", image.Machine)
	}
	return &Program{image, path, file}, input.FileError(path, err)
}

// section returns the first section of a name. One that is empty counts as absent, as it does for the stub.
func section(sections []pe.Section, name string) (_ pe.Section, ok bool) {
	i := slices.IndexFunc(sections, func(s pe.Section) bool { return s.Name == name })
	if i < 0 {
		return pe.Section{}, false
	}
	return sections[i], sections[i].VirtualSize > 0
}

// checkOnce refuses a repeated section, of which stubs up to 256 take the last and not the first.
func (p *Program) checkOnce(sections []pe.Section, names ...string) error {
	for _, name := range names {
		named := func(s pe.Section) bool { return s.Name == name }
		if i := slices.IndexFunc(sections, named); slices.ContainsFunc(sections[i+1:], named) {
			return p.errorf("has section %s twice, so which one the stub uses is in doubt; remove one", name)
		}
	}
	return nil
}

// text returns the content of a small section among the given ones, or nil if it is absent.
func (p *Program) text(sections []pe.Section, name string) ([]byte, error) {
	s, ok := section(sections, name)
	if !ok {
		return nil, nil
	}
	text, err := readText(s.Content(p.File), s.VirtualSize)
	if err != nil {
		return nil, p.errorf("section %s: %w", name, err)
	}
	return text, nil
}

// authenticode returns the bytes that firmware hashes when it loads the program.
func (p *Program) authenticode() (io.Reader, error) {
	ranges, err := p.Authenticode()
	var parts []io.Reader
	for _, r := range ranges {
		parts = append(parts, io.NewSectionReader(p.File, r.Offset, r.Size))
	}
	return io.MultiReader(parts...), input.FileError(p.Path, err)
}

func (p *Program) errorf(format string, args ...any) error {
	return input.FileError(p.Path, fmt.Errorf(format, args...))
}
