// Package uefi describes the events of a replayed log in the words of Trustee's
// claims, quirks included, since policies compare these strings exactly.
//
// Only an event's digest is measured. Its type and data are the guest's word,
// unless digest_matches_event is true, which vouches for the data.
package uefi

import (
	"bytes"
	"crypto"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/rvctl/rvctl/appraise/internal/evidence"
	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/format/claims"
	"github.com/rvctl/rvctl/internal/format/eventlog"
	"github.com/rvctl/rvctl/internal/input"
)

// agentTag marks the events of the attestation agent: "AAEL".
const agentTag = 0x4141454c

// Claims returns the claim uefi_event_logs.
func Claims(events []eventlog.Event, bank crypto.Hash) []any {
	list := make([]any, len(events))
	for i, event := range events {
		described := details(event)
		if described == nil {
			described = map[string]any{}
		}
		list[i] = map[string]any{
			"index":                number(uint64(event.Index)),
			"type_name":            event.Type.String(),
			"digests":              []any{map[string]any{"alg": bank.String(), "digest": hex.EncodeToString(event.Sum(bank))}},
			"digest_matches_event": covers(event, bank, event.Data),
			"event":                base64.StdEncoding.EncodeToString(event.Data),
			"details":              described,
		}
	}
	return list
}

// CheckAgentEvents refuses an event that passes for the attestation agent's, with data that
// its digest does not cover. Policies read that text, and a replay sees only digests.
func CheckAgentEvents(events []eventlog.Event, bank crypto.Hash) error {
	for _, event := range events {
		if event.Type.String() == "EV_EVENT_TAG" && len(event.Data) >= 4 && binary.LittleEndian.Uint32(event.Data) == agentTag && !covers(event, bank, event.Data) {
			return fault.Refuse(evidence.EventLogMismatch, "the text of the attestation agent's event with digest %x is not the text that was measured", event.Sum(bank))
		}
	}
	return nil
}

// covers reports whether the event's digest is that of data.
func covers(event eventlog.Event, bank crypto.Hash, data []byte) bool {
	hash := bank.New()
	_, _ = hash.Write(data)
	return bytes.Equal(hash.Sum(nil), event.Sum(bank))
}

// details returns nil for data that does not have the shape of its type.
func details(event eventlog.Event) map[string]any {
	data := event.Data
	switch event.Type.String() {
	case "EV_POST_CODE", "EV_ACTION", "EV_EFI_ACTION", "EV_COMPACT_HASH", "EV_OMIT_BOOT_DEVICE_EVENTS":
		return textDetails(string(data))
	case "EV_EFI_PLATFORM_FIRMWARE_BLOB2", "EV_EFI_HANDOFF_TABLES2":
		if len(data) > 0 && data[0] > 0 && int(data[0]) <= len(data) {
			return textDetails(string(data[1:data[0]])) // a length, and text that ends in NUL
		}
	case "EV_PLATFORM_CONFIG_FLAGS":
		return textDetails(configText(data))
	case "EV_IPL":
		return textDetails(loaderText(data))
	case "EV_EVENT_TAG":
		return tagDetails(data)
	case "EV_EFI_VARIABLE_DRIVER_CONFIG", "EV_EFI_VARIABLE_BOOT", "EV_EFI_VARIABLE_BOOT2", "EV_EFI_VARIABLE_AUTHORITY":
		return variableDetails(data)
	case "EV_EFI_BOOT_SERVICES_APPLICATION":
		if nodes := imagePath(data); nodes != nil {
			return map[string]any{"device_paths": nodes}
		}
	}
	return nil
}

func textDetails(text string) map[string]any {
	if !utf8.ValidString(text) {
		return nil
	}
	return map[string]any{"string": text}
}

func configText(data []byte) string {
	if !utf8.Valid(data) {
		return ""
	}
	return strings.Map(func(r rune) rune {
		switch {
		case r == 0x10: // part of td-shim's length field, between name and value
			return ' '
		case unicode.IsControl(r):
			return -1
		}
		return r
	}, string(data))
}

// loaderText reads a boot loader's C string, or the UTF-16 of systemd-stub's section names.
func loaderText(data []byte) string {
	if wide, ok := bytes.CutPrefix(data, []byte(".\x00")); ok && len(wide) >= 2 {
		return fromUTF16(wide[:len(wide)-2])
	}
	if text, _, _ := bytes.Cut(data, []byte{0}); utf8.Valid(text) {
		return string(text)
	}
	return hex.EncodeToString(data)
}

// tagDetails reads a TCG_PCClientTaggedEvent: a tag, a length and content.
func tagDetails(data []byte) map[string]any {
	if len(data) < 8 || uint64(binary.LittleEndian.Uint32(data[4:])) > uint64(len(data)-8) {
		return nil
	}
	text := strings.ToValidUTF8(string(data[8:][:binary.LittleEndian.Uint32(data[4:])]), "\ufffd")
	described := textDetails(strings.ReplaceAll(text, "\x00", ""))
	if words := strings.SplitN(text, " ", 3); binary.LittleEndian.Uint32(data) == agentTag && len(words) == 3 {
		described["unicode_name"] = "AAEL"
		described["data"] = map[string]any{"domain": words[0], "operation": words[1], "content": jsonOrText(words[2])}
	}
	return described
}

func jsonOrText(text string) any {
	// input.JSON holds it to the usual limits, but would round large numbers.
	var value any
	if input.JSON([]byte(text), &value) != nil {
		return text
	}
	exact, _ := claims.Decode([]byte(text)) // which takes all that the above does
	return exact
}

// variableDetails reads a UEFI_VARIABLE_DATA: a GUID, two lengths, a name and a value.
func variableDetails(data []byte) map[string]any {
	if len(data) < 32 {
		return nil
	}
	guid, rest := data[:16], data[32:]
	nameLength, valueLength := binary.LittleEndian.Uint64(data[16:]), binary.LittleEndian.Uint64(data[24:])
	if room := uint64(len(rest)); nameLength > room/2 || valueLength > room-2*nameLength {
		return nil
	}
	return map[string]any{
		"variable_name":        fmt.Sprintf("%x-%x-%x-%x-%x", guid[:4], guid[4:6], guid[6:8], guid[8:10], guid[10:]),
		"unicode_name":         fromUTF16(rest[:2*nameLength]),
		"unicode_name_length":  number(nameLength),
		"variable_data":        base64.StdEncoding.EncodeToString(rest[2*nameLength:][:valueLength]),
		"variable_data_length": number(valueLength),
	}
}

func fromUTF16(data []byte) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = binary.LittleEndian.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}

func number(n uint64) json.Number { return json.Number(strconv.FormatUint(n, 10)) }
