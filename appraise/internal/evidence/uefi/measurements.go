package uefi

import (
	"bytes"
	"crypto"
	"encoding/hex"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/rvctl/rvctl/internal/format/eventlog"
)

// imageHeaderSize is how much of a UEFI_IMAGE_LOAD_EVENT comes before its device path.
const imageHeaderSize = 32

// commandLinePrefixes are how the variants of GRUB describe a kernel's command line.
var commandLinePrefixes = []string{"grub_cmd linux", "kernel_cmdline", "grub_kernel_cmdline"}

// Measurements returns Anolis's claims about a boot through GRUB, such as
// measurement.kernel.SHA-256. As there, the last event that fits a component stands for it.
func Measurements(events []eventlog.Event, bank crypto.Hash) map[string]any {
	claims := map[string]any{}
	for _, event := range events {
		for _, component := range components(event) {
			claims["measurement."+component+"."+bank.String()] = hex.EncodeToString(event.Sum(bank))
			if component == "kernel_cmdline" {
				if delete(claims, component); coversCommand(event, bank) {
					claims[component] = string(event.Data)
				}
			}
		}
	}
	return claims
}

func components(event eventlog.Event) (names []string) {
	add := func(name string, fits bool) {
		if fits {
			names = append(names, name)
		}
	}
	if event.Type.String() == "EV_EFI_BOOT_SERVICES_APPLICATION" && len(event.Data) > imageHeaderSize {
		path := strings.Map(lowerASCII, string(event.Data[imageHeaderSize:]))
		add("shim", strings.Contains(path, "shim"))
		add("grub", strings.Contains(path, "grub"))
	}
	if text := string(event.Data); utf8.ValidString(text) {
		add("kernel", strings.Contains(text, "Kernel") || strings.HasPrefix(text, "/boot/vmlinuz"))
		add("initrd", strings.Contains(text, "Initrd") || strings.HasPrefix(text, "/boot/initramfs"))
		add("kernel_cmdline", slices.ContainsFunc(commandLinePrefixes, func(prefix string) bool { return strings.HasPrefix(text, prefix) }))
	}
	return names
}

// lowerASCII keeps what is printable ASCII, which makes UTF-16 searchable.
func lowerASCII(r rune) rune {
	if r > unicode.MaxASCII || unicode.IsControl(r) {
		return -1
	}
	return unicode.ToLower(r)
}

// coversCommand reports whether the text of a GRUB event was measured. GRUB hashes
// what follows the first word, and its variants differ on the closing NUL.
func coversCommand(event eventlog.Event, bank crypto.Hash) bool {
	label, command, _ := bytes.Cut(event.Data, []byte(" "))
	if !slices.Contains([]string{"grub_cmd", "kernel_cmdline", "kernel_cmdline:", "grub_kernel_cmdline"}, string(label)) {
		return covers(event, bank, event.Data)
	}
	return covers(event, bank, command) || covers(event, bank, bytes.TrimSuffix(command, []byte{0})) || covers(event, bank, event.Data)
}
