// Package sev computes the launch digests of AMD SEV, SEV-ES and SEV-SNP guests.
//
// A digest covers memory first and vCPUs last, so a [Launch] hashes the firmware
// once, and each further vCPU or host costs a few blocks.
package sev

import (
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"hash"
	"iter"

	"github.com/rvctl/rvctl/measure/internal/firmware"
)

// The modes, by the names that sev-snp-measure gives them.
const (
	ModeSEV          = "sev"
	ModeES           = "seves"
	ModeSNP          = "snp"
	ModeFirmwareHash = "snp:ovmf-hash"
	ModeSVSM         = "snp:svsm"
)

var errNoKernel = errors.New("the firmware cannot measure a kernel; use a build of OvmfPkg/AmdSev, or leave out --kernel")

// A Guest is the memory that a launch measures.
type Guest struct {
	Mode      string
	Firmware  *firmware.Image
	HashTable []byte // nil unless a kernel is booted directly

	FirmwareHash []byte          // ModeSNP: if set, stands in for the firmware's pages
	SVSM         *firmware.Image // ModeSVSM
	VarsSize     uint64          // ModeSVSM: the gap between the SVSM and the firmware

	// Trace is told of each part of memory, with the digest after it.
	Trace func(name string, digest []byte, format string, args ...any)
}

// A Launch is a guest whose firmware has been hashed.
type Launch struct {
	guest Guest

	running hash.Cloner // ModeSEV and ModeES

	fileHash  chain // the SNP modes: after the firmware file
	loaded    chain // after all files
	sections  []firmware.SEVSection
	prepared  map[string]chain // after the sections, by VMM
	svsmEntry uint64
}

// Load checks that the guest can be launched, and hashes its files.
func Load(g Guest) (*Launch, error) {
	l := &Launch{guest: g, prepared: map[string]chain{}}
	if g.HashTable != nil && g.Firmware.HashTable() == 0 {
		return nil, errNoKernel
	}
	if g.Mode != ModeSEV && g.Mode != ModeES {
		return l, l.loadSNP()
	}
	var ok bool
	if l.running, ok = sha256.New().(hash.Cloner); !ok {
		return nil, errors.New("this build's SHA-256 cannot be cloned")
	}
	l.running.Write(g.Firmware.Data)
	g.Trace("firmware", l.running.Sum(nil), "%d bytes", len(g.Firmware.Data))
	if g.HashTable != nil {
		l.running.Write(g.HashTable)
		g.Trace("kernel hashes", l.running.Sum(nil), "%d bytes", len(g.HashTable))
	}
	return l, nil
}

// Digest returns the result of the modes that have no vCPUs, ModeSEV and ModeFirmwareHash.
func (l *Launch) Digest() []byte {
	if l.running != nil {
		return l.running.Sum(nil)
	}
	return l.loaded[:]
}

// CheckVCPUs fails if the firmware cannot start so many vCPUs.
func (l *Launch) CheckVCPUs(count int) error {
	if count > 1 && l.guest.Mode != ModeSVSM && l.guest.Firmware.APEntry() == 0 {
		return errors.New("the firmware has no SEV-ES reset block, so it cannot start a second vCPU")
	}
	return nil
}

// VMSAs returns the initial state of the first vCPU and that of each other one.
func (l *Launch) VMSAs(h Host) (first, other []byte) {
	switch l.guest.Mode {
	case ModeSVSM:
		v := svsmVMSA(h, l.svsmEntry)
		return v, v
	case ModeES:
		h.Features = 0
	}
	return realModeVMSA(h, resetVector), realModeVMSA(h, l.guest.Firmware.APEntry())
}

// Digests yields the launch digest for 1 vCPU, then for 2, and so on up to most.
// A digest is valid only until the next.
func (l *Launch) Digests(h Host, most int) (iter.Seq2[int, []byte], error) {
	first, other := l.VMSAs(h)
	var addVCPU func(page int) []byte // 0 for the first vCPU's, 1 for any other's
	if l.running != nil {
		running, err := l.running.Clone()
		if err != nil {
			return nil, err
		}
		addVCPU = func(page int) []byte {
			running.Write([][]byte{first, other}[page])
			return running.Sum(nil)
		}
	} else {
		c := l.prepare(h.VMM)
		hashes := [][sha512.Size384]byte{sha512.Sum384(first), sha512.Sum384(other)}
		addVCPU = func(page int) []byte {
			c.addPage(pageVMSA, vmsaAddress, hashes[page][:])
			return c[:]
		}
	}
	return func(yield func(int, []byte) bool) {
		for count := 1; count <= most; count++ {
			if !yield(count, addVCPU(min(count-1, 1))) {
				return
			}
		}
	}, nil
}
