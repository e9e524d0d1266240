package uefi

import (
	"crypto"
	"crypto/sha512"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/rvctl/rvctl/internal/format/eventlog"
	et "github.com/rvctl/rvctl/internal/testing/evidencetest"
)

const (
	tagged      eventlog.Type = 0x06
	loader      eventlog.Type = 0x0d
	variable    eventlog.Type = 0x80000001
	application eventlog.Type = 0x80000003
	action      eventlog.Type = 0x80000007
	blob        eventlog.Type = 0x8000000a

	qemuNode   = "04031400 72f728144ab61e44b8c39ebdd7f893c7"
	kernelNode = "04041200 6b00650072006e0065006c000000"
)

func unhex(text string) string {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return string(b)
}

func tag(id, text string) string {
	return id + string(binary.LittleEndian.AppendUint32(nil, uint32(len(text)))) + text
}

func image(nodes string) string {
	path := unhex(nodes + "7fff0400")
	return string(binary.LittleEndian.AppendUint64(make([]byte, 24), uint64(len(path)))) + path
}

var cases = []struct {
	kind       eventlog.Type
	data, want string
}{
	{action, "Exit Boot Services Invocation", `{"string":"Exit Boot Services Invocation"}`},
	{action, "\xff", `{}`},
	{blob, "\x04Fv1\x00rest", `{"string":"Fv1"}`},
	{blob, "\x09short", `{}`},
	{loader, "grub_cmd: boot\x00", `{"string":"grub_cmd: boot"}`},
	{loader, ".\x00o\x00s\x00\x00\x00", `{"string":"os"}`},
	{tagged, tag("abcd", "Linux initrd\x00"), `{"string":"Linux initrd"}`},
	{tagged, "abcd\xff\xff\xff\xff", `{}`},
	{
		tagged, tag("LEAA", `d op {"n":9007199254740993}`),
		`{"data":{"content":{"n":9007199254740993},"domain":"d","operation":"op"},"string":"d op {\"n\":9007199254740993}","unicode_name":"AAEL"}`,
	},
	{tagged, tag("LEAA", "d op a b"), `{"data":{"content":"a b","domain":"d","operation":"op"},"string":"d op a b","unicode_name":"AAEL"}`},
	{
		variable, unhex("61dfe48bca93d211aa0d00e098032b8c 0200000000000000 0100000000000000 50004b00 01"),
		`{"unicode_name":"PK","unicode_name_length":2,"variable_data":"AQ==","variable_data_length":1,"variable_name":"61dfe48b-ca93-d211-aa0d-00e098032b8c"}`,
	},
	{variable, unhex("61dfe48bca93d211aa0d00e098032b8c 0000000000000080 0000000000000000"), `{}`},
	{application, image(qemuNode + kernelNode), `{"device_paths":["VenMedia(1428F772-B64A-441E-B8C3-9EBDD7F893C7,)","File(kernel)"]}`},
	{application, image("02010c00 d041030a 00000000  01010600 0004  03170500 01"), `{"device_paths":["ACPI(PNP0A03,0)","Pci(0,4)","Path(3,23,01)"]}`},
	{
		application, image("04012a00 0f000000 0028000000000000 0100000000000000 000102030405060708090a0b0c0d0e0f 0202"),
		`{"device_paths":["HD(15,GPT,03020100-0504-0706-0809-0A0B0C0D0E0F,0x2800,0x1)"]}`,
	},
	{application, image("01010000"), `{}`},
}

func event(kind eventlog.Type, data string) eventlog.Event {
	return eventlog.Event{Index: 2, Type: kind, Data: []byte(data), Digest: sha512.Sum384([]byte(data))}
}

func TestDetails(t *testing.T) {
	for _, c := range cases {
		claim := Claims([]eventlog.Event{event(c.kind, c.data)}, crypto.SHA384)[0].(map[string]any)
		et.WantClaims(t, claim, map[string]any{"details": json.RawMessage(c.want), "digest_matches_event": true, "index": 2})
	}
}

func TestSummary(t *testing.T) {
	kernel, options := event(application, image(qemuNode+kernelNode)), event(tagged, tag("abcd", "LOADED_IMAGE::LoadOptions\x00"))
	later := kernel
	later.Digest[0]++
	unmeasuredText := event(0x0a, "td_payload_info\x00\x05\x00\x00\x00quiet")
	et.WantClaims(t, Summary([]eventlog.Event{kernel, later, options, unmeasuredText}), map[string]any{
		"kernel": hex.EncodeToString(kernel.Digest[:]), "cmdline": hex.EncodeToString(options.Digest[:]), "initrd": nil, "kernel_parameters": nil,
	})
}

func FuzzClaims(f *testing.F) {
	for _, c := range cases {
		f.Add(uint32(c.kind), c.data)
	}
	f.Fuzz(func(t *testing.T, kind uint32, data string) {
		events := []eventlog.Event{event(eventlog.Type(kind), data)}
		if _, err := json.Marshal(slices.Concat(Claims(events, crypto.SHA384), []any{Summary(events)})); err != nil {
			t.Error(err)
		}
	})
}
