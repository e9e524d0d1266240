package efiboot

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/rvctl/rvctl/measure/internal/pe"
)

// utf16LE returns text as UEFI holds it, without a NUL.
func utf16LE(text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = binary.LittleEndian.AppendUint16(data, unit)
	}
	return string(data)
}

// commandLine returns the .cmdline among the given sections, up to its first NUL.
func (p *Program) commandLine(sections []pe.Section) (line string, present bool, _ error) {
	raw, err := p.text(sections, ".cmdline")
	if raw == nil {
		return "", false, err
	}
	raw, _, _ = bytes.Cut(raw, []byte{0})
	if !utf8.Valid(raw) || bytes.ContainsFunc(raw, func(r rune) bool { return r > 0xffff }) {
		return "", false, p.errorf("section .cmdline is not UTF-8 or has a character past U+FFFF, and the stub would drop parts of it; correct the text")
	}
	return string(raw), true, nil
}

// checkKnown refuses the versions whose treatment of a command line is not known.
func (v version) checkKnown() error {
	if v.atLeast(252, 3) || v.major == 252 && v.redHat {
		return nil
	}
	return fmt.Errorf("is %s %d.%d, and only 252.3 and later, or RHEL 9's, are predicted", v.program, v.major, v.minor)
}

// tidy does to a command line what this version does.
func (v version) tidy(line string) string {
	line = strings.Map(func(r rune) rune {
		if r < ' ' || r == 0x7f && v.major >= 255 {
			return ' '
		}
		return r
	}, line)
	switch {
	case v.major >= 255:
		return strings.Trim(line, " ")
	case v.atLeast(252, 6):
		return strings.TrimRight(line, " ")
	default:
		return line
	}
}

// joinOptions appends as the stub does: with a space even if what follows is empty.
func joinOptions(line, more string) string {
	if line == "" {
		return more
	}
	return line + " " + more
}

// Option returns the last value of a key on a kernel command line, as systemd reads it in the initrd:
// with or without rd. in front, and with dashes for underscores.
func Option(line, key string) (value string, ok bool) {
	var word strings.Builder
	var quote rune
	endWord := func() {
		name, rest, found := strings.Cut(strings.TrimPrefix(word.String(), "rd."), "=")
		if found && strings.ReplaceAll(name, "-", "_") == key {
			value, ok = rest, true
		}
		word.Reset()
	}
	for _, r := range line {
		switch {
		case quote != 0 && r == quote:
			quote = 0
		case quote == 0 && (r == '"' || r == '\''):
			quote = r
		case quote == 0 && r == ' ':
			endWord()
		default:
			word.WriteRune(r)
		}
	}
	endWord()
	return value, ok
}
