// Package bzimage reads the setup header of an x86 Linux kernel, and fills it in
// as QEMU does before the firmware measures the kernel. The fields are those of
// Linux's Documentation/arch/x86/boot.rst; no library knows what QEMU writes there.
package bzimage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Offsets in the file.
const (
	vidMode       = 0x1fa
	magic         = 0x202
	protocol      = 0x206
	kernelVersion = 0x20e
	typeOfLoader  = 0x210
	loadFlags     = 0x211
	ramdiskImage  = 0x218
	ramdiskSize   = 0x21c
	heapEndPtr    = 0x224
	cmdLinePtr    = 0x228
	initrdAddrMax = 0x22c
	xLoadFlags    = 0x236
	headerEnd     = 0x238
)

const (
	loadedHigh         = 1 << 0 // in loadFlags
	canUseHeap         = 1 << 7
	canBeLoadedAbove4G = 1 << 1 // in xLoadFlags

	acpiRoom = 0x28000 // which QEMU keeps free at the top of low memory
)

var le = binary.LittleEndian

// A Header is the start of a kernel, up to the last field that matters here.
type Header [headerEnd]byte

// Parse returns a copy of the kernel's header.
func Parse(kernel []byte) (Header, error) {
	if len(kernel) < headerEnd || string(kernel[magic:magic+4]) != "HdrS" {
		return Header{}, errors.New("has no Linux setup header; give the x86 bzImage (vmlinuz) that QEMU's -kernel gets")
	}
	h := Header(kernel)
	if le.Uint16(h[protocol:]) < 0x203 || h[loadFlags]&loadedHigh == 0 {
		return Header{}, errors.New("is a zImage or has a boot protocol before 2.03; give a bzImage with an EFI stub")
	}
	return h, nil
}

var release = regexp.MustCompile(`^(\d{1,3})\.(\d{1,3})\b`)

// Version returns the version of Linux that the kernel states, if it states one.
func Version(kernel []byte) (major, minor int, ok bool) {
	if len(kernel) < headerEnd {
		return 0, 0, false
	}
	pointer := int(le.Uint16(kernel[kernelVersion:]))
	if pointer == 0 || pointer+0x200 >= len(kernel) {
		return 0, 0, false
	}
	text, _, _ := bytes.Cut(kernel[pointer+0x200:], []byte{0})
	found := release.FindSubmatch(text)
	if found == nil {
		return 0, 0, false
	}
	major, _ = strconv.Atoi(string(found[1]))
	minor, _ = strconv.Atoi(string(found[2]))
	return major, minor, true
}

// Patched returns the header as QEMU's q35 machine hands it over. Sizes are in
// bytes. Without an initrd, its size is 0 and the memory does not matter.
func (h Header) Patched(cmdline string, initrdSize, memory int64) (Header, error) {
	h[typeOfLoader] = 0xb0
	h[loadFlags] |= canUseHeap
	le.PutUint16(h[heapEndPtr:], 0xfe00)
	le.PutUint32(h[cmdLinePtr:], 0x20000)
	// QEMU searches the text, so this also finds the end of another word.
	if _, rest, found := strings.Cut(cmdline, "vga="); found {
		mode, err := videoMode(rest)
		if err != nil {
			return h, err
		}
		le.PutUint16(h[vidMode:], mode)
	}
	if initrdSize == 0 {
		return h, nil
	}
	top := h.initrdTop(memory)
	if initrdSize >= top {
		return h, fmt.Errorf("an initrd of %d bytes does not fit in a guest of %d MiB, so QEMU would not start it", initrdSize, memory>>20)
	}
	le.PutUint32(h[ramdiskImage:], uint32(top-initrdSize)&^0xfff)
	le.PutUint32(h[ramdiskSize:], uint32(initrdSize))
	return h, nil
}

// initrdTop returns the highest address that the initrd may use.
func (h Header) initrdTop(memory int64) int64 {
	low := memory
	if memory >= 0xb0000000 { // q35 then moves all but 2 GiB above 4 GiB
		low = 0x80000000
	}
	limit := int64(le.Uint32(h[initrdAddrMax:]))
	if le.Uint16(h[protocol:]) >= 0x20c && le.Uint16(h[xLoadFlags:])&canBeLoadedAbove4G != 0 {
		limit = math.MaxUint32
	}
	return min(limit, low-acpiRoom-1)
}

// cInteger leaves out the spellings that only Go has, such as 0b1 and 1_0.
var cInteger = regexp.MustCompile(`^(0[xX][0-9a-fA-F]+|[0-9]+)$`)

func videoMode(text string) (uint16, error) {
	for prefix, mode := range map[string]uint16{"normal": 0xffff, "ext": 0xfffe, "ask": 0xfffd} {
		if strings.HasPrefix(text, prefix) {
			return mode, nil
		}
	}
	word, _, _ := strings.Cut(text, " ")
	mode, err := strconv.ParseUint(word, 0, 16)
	if err != nil || !cInteger.MatchString(word) {
		return 0, fmt.Errorf("QEMU reads vga=%.40q in the command line as a video mode; make it normal, ext, ask or a number up to 0xffff", word)
	}
	return uint16(mode), nil
}
