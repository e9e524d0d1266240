package sev

import (
	"crypto/sha512"
	"errors"
	"fmt"
	"slices"

	"github.com/rvctl/rvctl/measure/internal/firmware"
)

// The page types of SNP_LAUNCH_UPDATE.
const (
	pageNormal     = 1
	pageVMSA       = 2
	pageZero       = 3
	pageUnmeasured = 4
	pageSecrets    = 5
	pageCPUID      = 6
)

const (
	pageSize    = firmware.PageSize
	firmwareEnd = 1 << 32
	vmsaAddress = 0xfffffffff000
)

// A chain is the running SNP launch digest.
type chain [sha512.Size384]byte

// addPage hashes a PAGE_INFO structure. contentHash is nil for pages whose content is not measured.
func (c *chain) addPage(pageType byte, address uint64, contentHash []byte) {
	var info [0x70]byte
	copy(info[0:], c[:])
	copy(info[0x30:], contentHash)
	le.PutUint16(info[0x60:], uint16(len(info)))
	info[0x62] = pageType
	le.PutUint64(info[0x68:], address)
	*c = sha512.Sum384(info[:])
}

func (c *chain) addData(address uint64, data []byte) {
	for page := range slices.Chunk(data, pageSize) {
		sum := sha512.Sum384(page)
		c.addPage(pageNormal, address, sum[:])
		address += pageSize
	}
}

func (c *chain) addBlank(pageType byte, s firmware.SEVSection) {
	for offset := uint64(0); offset < s.Size; offset += pageSize {
		c.addPage(pageType, s.Address+offset, nil)
	}
}

// loadFile adds a file that ends at the given address, and returns its start.
func (l *Launch) loadFile(name string, data []byte, end uint64) (uint64, error) {
	if len(data)%pageSize != 0 {
		return 0, fmt.Errorf("the %s has %d bytes, which is no multiple of %d", name, len(data), pageSize)
	}
	start := end - uint64(len(data))
	l.loaded.addData(start, data)
	l.guest.Trace(name, l.loaded[:], "%#x bytes at %#x", len(data), start)
	return start, nil
}

func (l *Launch) loadSNP() error {
	g := l.guest
	start, err := l.loadFile("firmware", g.Firmware.Data, firmwareEnd)
	if err != nil || g.Mode == ModeFirmwareHash {
		return err
	}
	if g.Mode == ModeSVSM {
		return l.loadSVSM(start)
	}
	l.fileHash = l.loaded
	if g.FirmwareHash != nil {
		copy(l.loaded[:], g.FirmwareHash)
		g.Trace("given firmware hash", l.loaded[:], "in place of the above")
	}
	if l.sections, err = g.Firmware.SEVSections(); err != nil || g.HashTable == nil {
		return err
	}

	found := false
	for _, s := range l.sections {
		if s.Type == firmware.SEVKernelHashes {
			if s.Size != pageSize || int(g.Firmware.HashTable()%pageSize)+len(g.HashTable) > pageSize {
				return errors.New("the firmware's section for kernel hashes is not one page that holds the table")
			}
			found = true
		}
	}
	if !found {
		return errNoKernel
	}
	return nil
}

// FileHash returns the digest after the firmware file's pages, whatever stands in for it.
func (l *Launch) FileHash() []byte { return l.fileHash[:] }

func (l *Launch) loadSVSM(firmwareStart uint64) error {
	g := l.guest
	offset, ok := g.SVSM.SVSMEntry()
	switch {
	case !ok:
		return errors.New("the SVSM names no entry point; it must be a flat image, not IGVM")
	case g.VarsSize%pageSize != 0 || g.VarsSize+uint64(len(g.SVSM.Data)) > firmwareStart:
		return fmt.Errorf("the variable store's size, %d, must be a multiple of %d that leaves room for the SVSM", g.VarsSize, pageSize)
	}
	start, err := l.loadFile("SVSM", g.SVSM.Data, firmwareStart-g.VarsSize)
	if err != nil {
		return err
	}
	l.svsmEntry = start + uint64(offset)
	if l.sections, err = g.SVSM.SEVSections(); err != nil {
		return fmt.Errorf("in the SVSM: %w", err)
	}
	return nil
}

// prepare returns the digest after the metadata sections, which each VMM adds in its own way.
func (l *Launch) prepare(vmm string) chain {
	if c, ok := l.prepared[vmm]; ok {
		return c
	}
	var early, late []firmware.SEVSection
	for _, s := range l.sections {
		if vmm == EC2 && s.Type == firmware.SEVCPUID {
			late = append(late, s)
		} else {
			early = append(early, s)
		}
	}
	c, g := l.loaded, l.guest
	for _, s := range append(early, late...) {
		switch {
		case s.Type == firmware.SEVSecrets:
			c.addPage(pageSecrets, s.Address, nil)
		case s.Type == firmware.SEVCPUID:
			c.addPage(pageCPUID, s.Address, nil)
		case s.Type == firmware.SEVKernelHashes && g.HashTable != nil:
			page := make([]byte, pageSize)
			copy(page[g.Firmware.HashTable()%pageSize:], g.HashTable)
			c.addData(s.Address, page)
		case s.Type == firmware.SEVMemory && vmm == GCE:
			c.addBlank(pageUnmeasured, s)
		default:
			c.addBlank(pageZero, s)
		}
		g.Trace(s.Name(), c[:], "%#x bytes at %#x", s.Size, s.Address)
	}
	l.prepared[vmm] = c
	return c
}
