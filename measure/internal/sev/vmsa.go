package sev

import (
	"encoding/binary"
	"slices"

	"github.com/rvctl/rvctl/measure/internal/firmware"
)

var le = binary.LittleEndian

// The VMMs, which differ in the state they give a new vCPU.
const (
	QEMU = "QEMU"
	EC2  = "ec2"
	GCE  = "gce"
)

// A Host is what the machine that launches a guest adds to its digest.
type Host struct {
	VMM       string
	Signature uint32 // of the vCPU type; only QEMU passes it on
	Features  uint64 // only mode SNP takes them
	LegacyFPU bool   // QEMU on Linux before 6.10 leaves mxcsr and x87_fcw zero
	LegacyRDX bool   // EC2 used to leave rdx zero
}

// A Model is a vCPU signature and QEMU's names for it, the usual one first.
type Model struct {
	Names     []string
	Signature uint32
}

// Models lists the vCPU types that can run an SEV guest.
var Models = []Model{
	{[]string{"EPYC-v4", "EPYC", "EPYC-v1", "EPYC-v2", "EPYC-v3", "EPYC-v5", "EPYC-IBPB"}, Signature(23, 1, 2)},
	{[]string{"EPYC-Rome", "EPYC-Rome-v1", "EPYC-Rome-v2", "EPYC-Rome-v3", "EPYC-Rome-v4", "EPYC-Rome-v5"}, Signature(23, 49, 0)},
	{[]string{"EPYC-Milan", "EPYC-Milan-v1", "EPYC-Milan-v2", "EPYC-Milan-v3", "EPYC-Milan-v4"}, Signature(25, 1, 1)},
	{[]string{"EPYC-Genoa", "EPYC-Genoa-v1", "EPYC-Genoa-v2", "EPYC-Genoa-v3"}, Signature(25, 17, 0)},
	{[]string{"EPYC-Turin", "EPYC-Turin-v1", "EPYC-Turin-v2"}, Signature(26, 0, 0)},
}

// SignatureOf returns the signature of a vCPU type.
func SignatureOf(name string) (signature uint32, ok bool) {
	for _, m := range Models {
		if slices.Contains(m.Names, name) {
			return m.Signature, true
		}
	}
	return 0, false
}

// Signature packs a CPU's identity as CPUID leaf 1 reports it.
func Signature(family, model, stepping uint32) uint32 {
	base := min(family, 15)
	return (family-base)<<20 | model>>4<<16 | base<<8 | model&15<<4 | stepping
}

// Offsets in the VM save area (AMD64 Architecture Programmer's Manual, volume 2, appendix B).
const (
	regES       = 0x000
	regCS       = 0x010
	regSS       = 0x020
	regDS       = 0x030
	regFS       = 0x040
	regGS       = 0x050
	regGDTR     = 0x060
	regLDTR     = 0x070
	regIDTR     = 0x080
	regTR       = 0x090
	regEFER     = 0x0d0
	regCR4      = 0x148
	regCR0      = 0x158
	regDR7      = 0x160
	regDR6      = 0x168
	regRFLAGS   = 0x170
	regRIP      = 0x178
	regPAT      = 0x268
	regRDX      = 0x310
	regFeatures = 0x3b0
	regXCR0     = 0x3e8
	regMXCSR    = 0x408
	regFCW      = 0x410
)

const resetVector = 0xfffffff0

// A vmsa is the initial state of one vCPU.
type vmsa []byte

func (v vmsa) set(register int, value uint64) { le.PutUint64(v[register:], value) }

func (v vmsa) setSegment(register int, selector, attributes uint16, limit, base uint32) {
	le.PutUint16(v[register:], selector)
	le.PutUint16(v[register+2:], attributes)
	le.PutUint32(v[register+4:], limit)
	le.PutUint64(v[register+8:], uint64(base))
}

func (v vmsa) setAttributes(register int, attributes uint16) {
	le.PutUint16(v[register+2:], attributes)
}

// realModeVMSA returns the state of a vCPU that starts in firmware, at entry.
func realModeVMSA(h Host, entry uint32) vmsa {
	v := make(vmsa, firmware.PageSize)
	for _, register := range []int{regES, regSS, regDS, regFS, regGS} {
		v.setSegment(register, 0, 0x93, 0xffff, 0)
	}
	v.setSegment(regCS, 0xf000, 0x9b, 0xffff, entry&0xffff0000)
	v.setSegment(regGDTR, 0, 0, 0xffff, 0)
	v.setSegment(regIDTR, 0, 0, 0xffff, 0)
	v.setSegment(regLDTR, 0, 0x82, 0xffff, 0)
	v.setSegment(regTR, 0, 0x8b, 0xffff, 0)
	v.set(regEFER, 0x1000)
	v.set(regCR4, 0x40)
	v.set(regCR0, 0x10)
	v.set(regDR7, 0x400)
	v.set(regDR6, 0xffff0ff0)
	v.set(regRFLAGS, 2)
	v.set(regRIP, uint64(entry&0xffff))
	v.set(regPAT, 0x0007040600070406)
	v.set(regFeatures, h.Features)
	v.set(regXCR0, 1)

	switch h.VMM {
	case QEMU:
		v.set(regRDX, uint64(h.Signature))
		if !h.LegacyFPU {
			le.PutUint32(v[regMXCSR:], 0x1f80)
			le.PutUint16(v[regFCW:], 0x37f)
		}
	case EC2:
		if entry == resetVector {
			v.setAttributes(regCS, 0x9a)
		}
		v.setAttributes(regSS, 0x92)
		v.setAttributes(regTR, 0x83)
		if !h.LegacyRDX {
			v.set(regRDX, 0x600)
		}
	case GCE:
		v.set(regPAT, 0x70106)
		v.set(regRDX, 0x600)
	}
	return v
}

// svsmVMSA returns the state of a vCPU that starts in an SVSM, in flat protected mode.
func svsmVMSA(h Host, entry uint64) vmsa {
	v := realModeVMSA(h, 0)
	for _, register := range []int{regES, regSS, regDS, regFS} {
		v.setSegment(register, 0x10, 0xc93, 0xffffffff, 0)
	}
	v.setSegment(regCS, 8, 0xc9b, 0xffffffff, 0)
	v.set(regCR0, 0x11)
	v.set(regRIP, entry)
	v.set(regFeatures, 1)
	le.PutUint16(v[regFCW:], 0) // as sev-snp-measure has it
	return v
}
