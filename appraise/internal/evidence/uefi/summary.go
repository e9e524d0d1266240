package uefi

import (
	"bytes"
	"crypto/sha512"
	"encoding/hex"
	"strings"
	"unicode/utf8"

	"github.com/rvctl/rvctl/internal/format/eventlog"
)

// qemuLoader is the device through which TDVF reads a kernel that QEMU was given.
const qemuLoader = "VenMedia(1428F772-B64A-441E-B8C3-9EBDD7F893C7,)"

// Summary returns the claim ccel: the digests of the first kernel, command line
// and initrd that td-shim or TDVF booted directly.
func Summary(events []eventlog.Event) map[string]any {
	summary := map[string]any{}
	for _, event := range events {
		if name, value := summarise(event); name != "" && summary[name] == nil {
			summary[name] = value
		}
	}
	return summary
}

func summarise(event eventlog.Event) (name string, value any) {
	digest, described := hex.EncodeToString(event.Digest[:]), details(event)
	path, _ := described["device_paths"].([]any)
	tagged := event.Type.String() == "EV_EVENT_TAG"
	switch {
	case bytes.HasPrefix(event.Data, []byte("\x0btd_payload\x00")), len(path) == 2 && path[0] == qemuLoader && path[1] == "File(kernel)":
		return "kernel", digest
	case tagged && described["string"] == "LOADED_IMAGE::LoadOptions":
		return "cmdline", digest
	case tagged && described["string"] == "Linux initrd":
		return "initrd", digest
	}
	// After the name comes a length, and then the text, which alone is measured.
	if rest, ok := bytes.CutPrefix(event.Data, []byte("td_payload_info\x00")); ok && len(rest) >= 4 {
		if text := rest[4:]; sha512.Sum384(text) == event.Digest && utf8.Valid(text) {
			return "kernel_parameters", kernelParameters(string(text))
		}
	}
	return "", nil
}

func kernelParameters(text string) map[string]any {
	parameters := map[string]any{}
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(" \r\n\x00", r) }) {
		if name, value, ok := strings.Cut(word, "="); ok {
			parameters[name] = value
		} else {
			parameters[word] = nil
		}
	}
	return parameters
}
