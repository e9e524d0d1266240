package measure

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rvctl/rvctl/internal/input"
)

const maxPCR = 31

func pcrsKind() Kind {
	return Kind{
		Name:    "pcrs",
		Summary: "PCR values from a TPM's event log, a pod VM's measurements.json or tpm2_pcrread",
		Operand: "FILE",
		Example: "rvctl measure pcrs measurements.json --register 3,9,11,12",
		Flags: []Flag{
			{Name: "register", Type: List, Usage: "the PCRs to take, such as 3,9,11-12 (default all in the file)"},
			{Name: "bank", Default: "sha256", Usage: "the bank to take, if the file has several"},
		},
		run: measurePCRs,
	}
}

func measurePCRs(ctx context.Context, j *job) error {
	registers, err := j.numbers("register", 0, maxPCR)
	if err != nil {
		return err
	}
	data, err := j.readLogOrDocument(ctx)
	if err != nil {
		return err
	}
	if isEventLog(data) {
		return replayPCRs(j, data, registers)
	}
	banks, warnOnly, err := parsePCRs(data)
	if err != nil {
		return input.FileError(j.path(), err)
	}
	bank, present := algorithmName(j.text("bank")), slices.Sorted(maps.Keys(banks))
	if len(present) == 1 && !j.given("bank") {
		bank = present[0]
	}
	if banks[bank] == nil {
		return fmt.Errorf("%s has no %s bank; set --bank to one of: %s", j.path(), bank, strings.Join(present, ", "))
	}
	inFile := slices.Sorted(maps.Keys(banks[bank]))
	if len(registers) == 0 {
		registers = inFile
	}
	j.step("imported", nil, "copied from the %s bank, which holds PCRs %v; nothing was measured", bank, inFile)
	for _, n := range registers {
		digest, ok := banks[bank][n]
		if !ok {
			return fmt.Errorf("%s has no PCR %d in its %s bank, only %v", j.path(), n, bank, inFile)
		}
		if slices.Contains(warnOnly, n) {
			j.warn("%s marks PCR %d warnOnly, so good guests may have another value; leave it out with --register", j.path(), n)
		}
		// pcr03 is how Trustee spells the claim.
		j.add(fmt.Sprintf("pcr%02d", n), bank, digest, map[string]string{"bank": bank, "register": strconv.Itoa(n)}).register = true
	}
	return nil
}

// pcrBanks holds values by algorithm and register.
type pcrBanks map[string]map[int][]byte

func (b pcrBanks) add(bank, number, value string) error {
	bank = algorithmName(bank)
	n, err := strconv.Atoi(number)
	if err != nil || n > maxPCR {
		return fmt.Errorf("there is no PCR %s", number)
	}
	if digestSizes[bank] == 0 {
		return nil // a bank that we could not name in a result must not hide the others
	}
	digest, err := parseDigest(bank, value)
	if err != nil {
		return fmt.Errorf("PCR %d: %w", n, err)
	}
	if b[bank] == nil {
		b[bank] = map[int][]byte{}
	}
	if earlier, ok := b[bank][n]; ok && !slices.Equal(earlier, digest) {
		return fmt.Errorf("PCR %d of bank %s has two values", n, bank)
	}
	b[bank][n] = digest
	return nil
}

// parsePCRs also returns the registers that the file's own readers do not enforce.
func parsePCRs(data []byte) (banks pcrBanks, warnOnly []int, err error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, nil, err
	}
	banks = pcrBanks{}
	switch {
	case jsonList.Match(text):
		warnOnly, err = banks.parseNumbered(text)
	case input.IsJSON(text):
		if err = banks.parsePodVM(text); err == nil && len(banks) == 0 {
			warnOnly, err = banks.parseNumbered(text)
		}
	default:
		err = banks.parsePCRRead(string(text))
	}
	if err == nil && len(banks) == 0 {
		err = errors.New("holds no PCR values; give a TPM's event log, the output of tpm2_pcrread, " +
			`or JSON such as {"measurements": {"sha256": {"pcr04": "HEX"}}} or {"4": {"expected": "HEX"}}`)
	}
	return banks, warnOnly, err
}

var (
	jsonList    = regexp.MustCompile(`^\s*\[\s*[\[\]{"]`)
	numberedKey = regexp.MustCompile(`^[0-9]+$`)
	podVMKey    = regexp.MustCompile(`^(?i:pcr)([0-9]{1,2})$`)
	pcrBankLine = regexp.MustCompile(`^([A-Za-z][A-Za-z0-9_-]*)\s*:$`)
	pcrLine     = regexp.MustCompile(`^([0-9]+)\s*:\s*(\S+)$`)
)

// parsePodVM reads this, and ignores other members:
//
//	{"measurements": {"sha256": {"pcr03": "0xHEX"}}}
func (b pcrBanks) parsePodVM(text []byte) error {
	var doc struct {
		Measurements map[string]any `json:"measurements"`
	}
	if err := input.JSON(text, &doc); err != nil {
		return err
	}
	for _, bank := range slices.Sorted(maps.Keys(doc.Measurements)) {
		values, _ := doc.Measurements[bank].(map[string]any)
		for _, key := range slices.Sorted(maps.Keys(values)) {
			if found := podVMKey.FindStringSubmatch(key); found != nil {
				value, _ := values[key].(string)
				if err := b.add(bank, found[1], value); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// parseNumbered reads the layout of Constellation and cvm-reverse-proxy, which has only the sha256 bank:
//
//	[{"measurements": {"4": {"expected": "HEX", "warnOnly": false}}}]
//
// The list may be the member "list" of an object, and either outer level may be missing.
// Older files have a bare value in place of the object, and base64 in place of hex.
func (b pcrBanks) parseNumbered(text []byte) (warnOnly []int, err error) {
	var doc any
	if err := input.JSON(text, &doc); err != nil {
		return nil, err
	}
	if list, ok := memberOr(doc, "list").([]any); ok && len(list) > 1 {
		return nil, fmt.Errorf("is a JSON list of %d sets of measurements; give a file with only the entry that you want", len(list))
	} else if len(list) == 1 {
		doc = list[0]
	}
	registers, _ := memberOr(doc, "measurements").(map[string]any)
	for _, key := range slices.Sorted(maps.Keys(registers)) {
		if !numberedKey.MatchString(key) {
			continue
		}
		register, _ := registers[key].(map[string]any)
		value, ok := memberOr(registers[key], "expected").(string)
		if !ok || register["expected_any"] != nil {
			return nil, fmt.Errorf(`register %.20s does not have one value; write it as {"expected": "HEX"}`, key)
		}
		if digest := input.Base64(value); len(digest) == 32 {
			value = hex.EncodeToString(digest)
		}
		// For TDX without a vTPM the same layout numbers MRTD and the RTMRs.
		if _, err := parseDigest("sha384", value); err == nil {
			return nil, fmt.Errorf(`register %.20s has 48 bytes, so this JSON holds a TDX guest's MRTD and RTMRs, not PCRs; put them under "values" in a release file`, key)
		}
		if err := b.add("sha256", key, value); err != nil {
			return nil, err
		}
		if n, _ := strconv.Atoi(key); register["warnOnly"] == true {
			warnOnly = append(warnOnly, n)
		}
	}
	return warnOnly, nil
}

// memberOr returns a member of a JSON object, or v itself if it has none of that name.
func memberOr(v any, name string) any {
	if object, _ := v.(map[string]any); object[name] != nil {
		return object[name]
	}
	return v
}

// parsePCRRead reads this, which a YAML parser would take for integers:
//
//	sha256:
//	  3 : 0xHEX
func (b pcrBanks) parsePCRRead(text string) error {
	bank, number := "", 0
	for line := range strings.Lines(text) {
		number++
		line = strings.TrimSpace(line)
		if found := pcrBankLine.FindStringSubmatch(line); found != nil {
			bank = found[1]
		} else if found := pcrLine.FindStringSubmatch(line); found != nil && bank != "" {
			if err := b.add(bank, found[1], found[2]); err != nil {
				return fmt.Errorf("line %d: %w", number, err)
			}
		} else if line != "" && line[0] != '#' {
			return fmt.Errorf(`line %d is neither a bank such as "sha256:" nor a value under one such as "3 : 0xHEX"`, number)
		}
	}
	return nil
}
